// Runs one verification, away from the page so that the page stays alive. It calls exports.rs.
"use strict";

const PIECE_BYTES = 16 << 20;

const load = async (code) => {
  const packed = atob(code);
  const bytes = new Uint8Array(packed.length).map((_, at) => packed.charCodeAt(at));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const page = { progress: (done, total) => postMessage({ stage: "Verifying…", done, total }) };
  const module = await new Response(stream).arrayBuffer();
  return (await WebAssembly.instantiate(module, { page })).instance.exports;
};

const run = async ({ code, files, hardware, independent }) => {
  const rust = await load(code);
  // Numbers arrive signed, and any call may move the memory.
  const view = (address, length) => new Uint8Array(rust.memory.buffer, address >>> 0, length >>> 0);
  const text = (length = rust.text_length()) => view(rust.text(length), length);
  const answer = () => new TextDecoder().decode(text());

  for (const { role, file } of files) {
    const name = new TextEncoder().encode(file.name);
    text(name.length).set(name);
    const address = rust.add_file(role, BigInt(file.size));
    if (!address) return { problem: answer() };
    for (let done = 0; done < file.size; done += PIECE_BYTES) {
      postMessage({ stage: "Reading…", done, total: file.size });
      const piece = await file.slice(done, done + PIECE_BYTES).arrayBuffer().catch(() => null);
      if (!piece) return { problem: `${file.name}: it cannot be read, or has changed; choose it again` };
      view(address, file.size).set(new Uint8Array(piece), done);
    }
  }
  postMessage({ stage: "Opening the record…" });
  const outcome = rust.verify(hardware, independent);
  return outcome ? { outcome, report: answer() } : { problem: answer() };
};

onmessage = async ({ data }) => {
  const stopped = (error) => ({
    problem: `the checks broke off (${error}). The record may be too much for this browser; use the gec-verify program`,
  });
  postMessage(await run(data).catch(stopped));
};
