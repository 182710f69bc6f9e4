// The way in: a principal and its key, then a TOTP code if the enclave asks for one.

import { Reader } from "./client.js";
import { code, failure, field, h, hint } from "./dom.js";
import { importKey } from "./key.js";

function form(title, submit, ...content) {
  const [trouble, button] = [h("div"), h("button", { className: "primary" }, "Continue")];
  async function onsubmit(event) {
    event.preventDefault();
    if (button.ariaDisabled) return;
    button.ariaDisabled = "true";
    trouble.replaceChildren();
    await submit().catch((error) => trouble.append(failure(error)));
    button.ariaDisabled = null;
  }
  const heading = h("h1", { tabIndex: -1 }, title);
  return h("form", { className: "card access", onsubmit }, heading, content, trouble, button);
}

function codeForm(reader, asked, { entered, cancel }) {
  const digits = h("input", {
    name: "code",
    required: true,
    inputMode: "numeric",
    autocomplete: "one-time-code",
  });
  async function submit() {
    const given = digits.value.replace(/\s/g, "");
    digits.value = "";
    // Wrong codes lock the principal out, so a slip of the hand is not sent.
    if (!/^[0-9]{6}$/.test(given)) throw new Error("A code has six digits.");
    await reader.signIn(given);
    await reader.enter();
    entered(reader);
  }
  const element = form(
    `Sign in as ${reader.name}`,
    submit,
    hint(`The GEC says: ${asked.message}.`),
    field("Code from your authenticator", digits),
  );
  element.append(h("button", { type: "button", onclick: cancel }, "Cancel"));
  return element;
}

/**
 * `attest` fetches the attestation. `holding` is told of a reader as soon as it has the key, and
 * `entered` once the enclave has let it in. `cancel` forgets the key.
 */
export function accessForm(steps, message) {
  const name = h("input", { name: "principal", required: true, spellcheck: false });
  const file = h("input", { name: "key", type: "file", required: true });
  let suggested = "";
  file.onchange = () => {
    if (name.value !== suggested || !file.files[0]) return;
    name.value = suggested = file.files[0].name.replace(/\.pem$/, "").replaceAll("%2F", "/");
  };
  async function submit() {
    const chosen = file.files[0];
    file.value = "";
    const reader = new Reader(name.value.trim(), await importKey(chosen), await steps.attest());
    steps.holding(reader);
    try {
      await reader.enter().catch(async (error) => {
        if (error.code !== "SIGN_IN_REQUIRED") throw error;
        await reader.signIn();
        await reader.enter();
      });
      steps.entered(reader);
    } catch (error) {
      if (error.code !== "TOTP_REQUIRED") {
        steps.holding(null);
        throw error;
      }
      const next = codeForm(reader, error, steps);
      element.replaceWith(next);
      next.elements.code.focus();
    }
  }
  const element = form(
    "Open the console",
    submit,
    message && h("p", { className: "notice plain", role: "status" }, message),
    field("Private key", file, "A PEM file. It stays in this tab, and is not sent or stored."),
    field("Principal", name),
    hint(
      "The host serves this page, and could use the key that you give it. Choose one that is " +
        "kept for reading: ",
      code("gec principal add auditor --type audit"),
    ),
  );
  return element;
}
