// Connects encrypted, with a user name, to a quadtank service whose Shed alarm stands. Acknowledges
// the alarm, reads history in pages, and prints what it saw as JSON.
// Usage: node secure.js ENDPOINT CERTIFICATE KEY URI USER PASSWORD
const ua = require("node-opcua");

async function main(endpoint, certificateFile, privateKeyFile, applicationUri, userName, password) {
  const client = ua.OPCUAClient.create({
    endpointMustExist: false,
    securityMode: ua.MessageSecurityMode.SignAndEncrypt,
    securityPolicy: ua.SecurityPolicy.Basic256Sha256,
    connectionStrategy: { maxRetry: 0 },
    certificateFile,
    privateKeyFile,
    applicationUri,
  });
  await client.connect(endpoint);
  const session = await client.createSession({ type: ua.UserTokenType.UserName, userName, password });
  const ns = (await session.readNamespaceArray()).indexOf("urn:steadyloop");
  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 50,
    publishingEnabled: true,
  });
  const names = ["EventId", "ConditionName", "AckedState.Id", "ClientUserId", "Comment", "Message"];
  const item = await subscription.monitor(
    { nodeId: "i=2253", attributeId: ua.AttributeIds.EventNotifier },
    { queueSize: 100, filter: ua.constructEventFilter([...names, "ConditionId"]) },
    ua.TimestampsToReturn.Both,
  );
  const shed = (acked) =>
    new Promise((resolve) =>
      item.on("changed", (fields) => {
        const values = fields.map((field) => field.value);
        if (values[1] === "Shed" && values[2] === acked) resolve(values);
      }),
    );
  const [standing, acknowledged] = [shed(false), shed(true)];
  await ua.callConditionRefresh(session, subscription.subscriptionId);
  const alarm = await standing;
  const status = await session.acknowledgeCondition(alarm[6], alarm[0], "on my way");
  const after = await acknowledged;

  const pages = [];
  const endTime = new Date();
  let continuationPoint = null;
  do {
    const { results } = await session.historyRead(
      new ua.HistoryReadRequest({
        historyReadDetails: new ua.ReadRawModifiedDetails({
          startTime: new Date(endTime - 3600e3),
          endTime,
          numValuesPerNode: 7,
          isReadModified: false,
        }),
        nodesToRead: [{ nodeId: `ns=${ns};s=quadtank.CV.H1.Setpoint`, continuationPoint }],
        timestampsToReturn: ua.TimestampsToReturn.Both,
      }),
    );
    pages.push(results[0].historyData.dataValues.map((d) => [+d.sourceTimestamp, d.value.value]));
    continuationPoint = results[0].continuationPoint;
  } while (continuationPoint?.length);

  await session.close();
  await client.disconnect();
  const by = [after[3], after[4].text];
  console.log(JSON.stringify({ message: alarm[5].text, status: status.name, by, pages }));
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error);
  process.exit(1);
});
