"""The OPC UA server that SCADA talks to."""
