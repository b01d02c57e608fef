// Acts as a SCADA system against a running quadtank service, and prints what it saw as JSON.
// Usage: node scada.js ENDPOINT
const ua = require("node-opcua");

async function browse(session, nodeId, path, found) {
  const { references } = await session.browse({
    nodeId,
    referenceTypeId: "HierarchicalReferences",
    includeSubtypes: true,
    browseDirection: ua.BrowseDirection.Forward,
    resultMask: 63,
  });
  for (const reference of references.filter((r) => r.nodeId.namespace !== 0)) {
    const child = [...path, reference.browseName.name];
    found[child.join(".")] = reference.nodeId.value;
    await browse(session, reference.nodeId, child, found);
  }
  return found;
}

async function main(endpoint) {
  const client = ua.OPCUAClient.create({ endpointMustExist: false });
  await client.connect(endpoint);
  const session = await client.createSession();
  const ns = (await session.readNamespaceArray()).indexOf("urn:steadyloop");
  const id = (name) => `ns=${ns};s=quadtank.${name}`;
  const read = async (name) =>
    (await session.read({ nodeId: id(name), attributeId: ua.AttributeIds.Value })).value.value;
  const write = async (items) => {
    const statuses = await session.write(
      items.map(([name, value, dataType = ua.DataType.Double]) => ({
        nodeId: id(name),
        attributeId: ua.AttributeIds.Value,
        value: { value: { dataType, value } },
      })),
    );
    return statuses.map((status) => status.name);
  };

  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 50,
    publishingEnabled: true,
  });
  const notified = async (name, accept) => {
    const item = await subscription.monitor(
      { nodeId: id(name), attributeId: ua.AttributeIds.Value },
      { samplingInterval: 0, queueSize: 100, discardOldest: true },
      ua.TimestampsToReturn.Both,
    );
    return new Promise((resolve) =>
      item.on("changed", (data) => accept(data.value.value) && resolve(data.value.value)),
    );
  };

  const seen = { nodes: await browse(session, "ObjectsFolder", [], {}) };
  const range = await read("CV.H1.Value.EURange");
  seen.range = [range.low, range.high];
  seen.unit = (await read("CV.H1.Value.EngineeringUnits")).displayName.text;
  seen.statuses = await write([
    ["CV.H1.Setpoint", 13.5],
    ["CV.H2.Setpoint", 1000],
    ["Tuning.H1_weight", 2],
    ["CV.H1.Value", 1],
    ["Mode.Requested", 3, ua.DataType.Int32],
  ]);
  seen.fault = await notified("Faults.a1_change.Active", (active) => active);
  let settled = 0;
  seen.level = await notified("CV.H1.Value", (level) => {
    settled = Math.abs(level - 13.5) < 0.1 ? settled + 1 : 0;
    return settled >= 10;
  });
  seen.magnitude = await read("Faults.a1_change.Magnitude");
  seen.setpoints = [await read("CV.H1.Setpoint"), await read("CV.H2.Setpoint")];
  seen.weight = await read("Tuning.H1_weight");
  await session.close();
  await client.disconnect();
  console.log(JSON.stringify(seen));
}

main(process.argv[2]).catch((error) => {
  console.error(error);
  process.exit(1);
});
