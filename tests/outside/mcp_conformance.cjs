// Runs @modelcontextprotocol/conformance with the given arguments. It imports `globSync`, which
// Node 20 lacks and only its command `tier-check` uses, so that name is supplied.

const { register } = require("node:module");
const { pathToFileURL } = require("node:url");

const source = (text) => `data:text/javascript,${encodeURIComponent(text)}`;
const program = pathToFileURL(require.resolve("@modelcontextprotocol/conformance/dist/index.js"));
const fs = source('export * from "node:fs"; export const globSync = undefined;');

register(
  source(`export const resolve = (name, context, next) =>
    name === "fs" && context.parentURL === ${JSON.stringify(program.href)}
      ? { url: ${JSON.stringify(fs)}, shortCircuit: true }
      : next(name, context);`),
);
import(program.href);
