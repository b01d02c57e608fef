// Loads a NodeSet2 file into node-opcua, and prints what it makes of our variables.
const { AddressSpace, generateAddressSpace, nodesets, NodeClass } = require("node-opcua");

(async () => {
  const space = AddressSpace.create();
  await generateAddressSpace(space, [nodesets.standard, process.argv[2]]);
  const variables = {};
  const walk = (node) => {
    if (node.nodeClass === NodeClass.Variable) {
      const range = node.getPropertyByName("EURange")?.readValue().value.value;
      const unit = node.getPropertyByName("EngineeringUnits")?.readValue().value.value;
      variables[node.nodeId.value] = { range: range && [range.low, range.high], unit: unit?.displayName.text };
    } else {
      node.findReferencesExAsObject("HierarchicalReferences").filter(isOurs).forEach(walk);
    }
  };
  const isOurs = (node) => node.nodeId.namespace === space.getNamespaceIndex("urn:steadyloop");
  walk(space.rootFolder.objects);
  space.dispose();
  console.log(JSON.stringify(variables));
})();
