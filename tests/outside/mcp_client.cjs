// As mcp_client.py, with the official TypeScript SDK on its default timeouts. MODE is `1` for that
// major version, or else how version 2 chooses the protocol's revision. Like a model, it makes a
// call again when the answer tells it to.

const { readFileSync } = require("node:fs");

const [mode, entry, calls] = process.argv.slice(2);
const [main, stdio, http] =
  mode === "1"
    ? ["sdk/client/index.js", "sdk/client/stdio.js", "sdk/client/streamableHttp.js"]
    : ["client", "client/stdio", "client"];
const sdk = (path) => require(`@modelcontextprotocol/${path}`);

function transport({ url, headers, ...command }) {
  return url
    ? new (sdk(http).StreamableHTTPClientTransport)(new URL(url), { requestInit: { headers } })
    : new (sdk(stdio).StdioClientTransport)({ ...command, env: process.env });
}

async function call(client, name, given) {
  if (name.includes("://")) {
    return client.readResource({ uri: name }).then(
      ({ contents }) => ({ error: false, text: contents[0].text }),
      ({ message }) => ({ error: true, text: message }),
    );
  }
  for (let repeats = 0; ; repeats += 1) {
    const { isError, content } = await client.callTool({ name, arguments: given });
    if (!content[0].text.includes("Make the same call again")) {
      return { error: isError ?? false, text: content[0].text, repeats };
    }
  }
}

async function run() {
  const options = mode === "1" ? {} : { versionNegotiation: { mode } };
  const client = new (sdk(main).Client)({ name: "test", version: "1" }, options);
  await client.connect(transport(JSON.parse(entry)));
  const report = { tools: (await client.listTools()).tools.map(({ name }) => name), calls: [] };
  report.version = client.getNegotiatedProtocolVersion?.();
  for (const each of JSON.parse(readFileSync(calls, "utf8"))) {
    report.calls.push(await call(client, ...each));
  }
  await client.close();
  console.log(JSON.stringify(report));
}

run();
