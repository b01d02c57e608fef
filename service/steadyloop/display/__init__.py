"""What the live page and the reports share: charts, wording and templates."""
