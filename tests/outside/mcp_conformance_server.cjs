// The server that the conformance suite's scenarios describe, on the official TypeScript SDK. It
// speaks stdio, or with the argument `http` serves Streamable HTTP and prints its URL.

const { randomUUID } = require("node:crypto");
const { setTimeout: pause } = require("node:timers/promises");

const sdk = (path) => require(`@modelcontextprotocol/sdk/${path}.js`);
const types = sdk("types");

const text = (text) => ({ type: "text", text });
const image = { type: "image", mimeType: "image/png", data: btoa("a picture") };
const embedded = (uri) => ({ type: "resource", resource: { uri, mimeType: "text/plain", text: "A." } });
const titled = (...values) => values.map((value) => ({ const: value, title: value.toUpperCase() }));
const choice = { type: "string", enum: ["a", "b"] };

async function elicit({ sendRequest }, properties) {
  const params = { message: "Tell me.", requestedSchema: { type: "object", properties } };
  const answer = await sendRequest({ method: "elicitation/create", params }, types.ElicitResultSchema);
  return [text(JSON.stringify(answer))];
}

async function notify({ sendNotification }, method, params) {
  for (const step of [0, 50, 100]) {
    await sendNotification({ method, params: params(step) });
    await pause(50);
  }
  return [text("Done.")];
}

const tools = {
  test_simple_text: () => [text("Plain.")],
  test_reconnection: () => [text("Still here.")],
  json_schema_2020_12_tool: () => [text("Valid.")],
  test_image_content: () => [image],
  test_audio_content: () => [{ type: "audio", mimeType: "audio/wav", data: btoa("a sound") }],
  test_embedded_resource: () => [embedded("test://embedded")],
  test_multiple_content_types: () => [text("Three:"), image, embedded("test://embedded")],
  test_error_handling: () => [text("It broke.")],
  test_tool_with_logging: (call) =>
    notify(call, "notifications/message", (step) => ({ level: "info", data: `At ${step}` })),
  test_tool_with_progress: (call) =>
    notify(call, "notifications/progress", (progress) => ({ ...call._meta, progress, total: 100 })),
  test_sampling: async ({ sendRequest }, { prompt }) => {
    const params = { messages: [{ role: "user", content: text(prompt) }], maxTokens: 100 };
    const request = { method: "sampling/createMessage", params };
    return [(await sendRequest(request, types.CreateMessageResultSchema)).content];
  },
  test_elicitation: (call) => elicit(call, { username: { type: "string" }, email: { type: "string" } }),
  test_elicitation_sep1034_defaults: (call) =>
    elicit(call, {
      name: { type: "string", default: "John Doe" },
      age: { type: "integer", default: 30 },
      score: { type: "number", default: 95.5 },
      status: { type: "string", enum: ["active", "inactive", "pending"], default: "active" },
      verified: { type: "boolean", default: true },
    }),
  test_elicitation_sep1330_enums: (call) =>
    elicit(call, {
      untitledSingle: choice,
      titledSingle: { type: "string", oneOf: titled("a", "b") },
      legacyEnum: { ...choice, enumNames: ["A", "B"] },
      untitledMulti: { type: "array", items: choice },
      titledMulti: { type: "array", items: { anyOf: titled("a", "b") } },
    }),
};

const prompts = {
  test_simple_prompt: () => text("Plain."),
  test_prompt_with_arguments: ({ arg1, arg2 }) => text(`With ${arg1} and ${arg2}`),
  test_prompt_with_embedded_resource: ({ resourceUri }) => embedded(resourceUri),
  test_prompt_with_image: () => image,
};

const inputSchema = {
  $schema: "https://json-schema.org/draft/2020-12/schema",
  type: "object",
  $defs: { address: { type: "object" } },
  properties: { address: { $ref: "#/$defs/address" } },
  additionalProperties: false,
};
const listed = (named, rest) => Object.keys(named).map((name) => ({ name, description: name, ...rest }));

const handlers = {
  ListTools: () => ({ tools: listed(tools, { inputSchema }) }),
  CallTool: async ({ name, arguments: given }, call) => ({
    content: await tools[name](call, given),
    isError: name === "test_error_handling",
  }),
  ListPrompts: () => ({ prompts: listed(prompts) }),
  GetPrompt: ({ name, arguments: given }) => ({
    messages: [{ role: "user", content: prompts[name](given) }],
  }),
  ListResources: () => ({ resources: listed({ text }, { uri: "test://static-text" }) }),
  ReadResource: ({ uri }) => {
    const content = uri.endsWith("binary") ? { blob: image.data } : { text: `At ${uri}` };
    return { contents: [{ uri, mimeType: "text/plain", ...content }] };
  },
  Subscribe: () => ({}),
  Unsubscribe: () => ({}),
  Complete: () => ({ completion: { values: [] } }),
};

function connect(transport) {
  const resources = { subscribe: true };
  const capabilities = { tools: {}, prompts: {}, resources, logging: {}, completions: {} };
  const server = new (sdk("server/index").Server)({ name: "fixture", version: "1" }, { capabilities });
  for (const [name, handle] of Object.entries(handlers)) {
    server.setRequestHandler(types[`${name}RequestSchema`], ({ params }, call) => handle(params, call));
  }
  return server.connect(transport);
}

function serve() {
  const [app, sessions] = [sdk("server/express").createMcpExpressApp(), new Map()];
  app.all("/mcp", async (request, response) => {
    let transport = sessions.get(request.headers["mcp-session-id"]);
    if (!transport) {
      transport = new (sdk("server/streamableHttp").StreamableHTTPServerTransport)({
        sessionIdGenerator: randomUUID,
        onsessioninitialized: (id) => sessions.set(id, transport),
      });
      await connect(transport);
    }
    await transport.handleRequest(request, response, request.body);
  });
  const listener = app.listen(0, "127.0.0.1", () =>
    console.log(`http://127.0.0.1:${listener.address().port}/mcp`),
  );
  // Node would close an idle connection after five seconds, perhaps just as a request is sent.
  listener.keepAliveTimeout = 0;
}

if (process.argv[2] === "http") {
  serve();
} else {
  connect(new (sdk("server/stdio").StdioServerTransport)());
}
