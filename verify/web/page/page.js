// Hands the chosen files to a worker, and shows what comes back.
"use strict";
{
  // In the order of `ROLES` and `Outcome` in exports.rs.
  const ROLES = ["record", "trust", "checkpoints", "acknowledgements"];
  const VERDICTS = [undefined, "NOT VALID", "Valid, with no hardware root of trust", "Valid"];
  const element = (id) => document.getElementById(id);
  const [form, status, progress, save] = ["form", "status", "progress", "save"].map(element);
  const addressOf = (content, type) => URL.createObjectURL(new Blob([content], { type }));
  const script = addressOf(element("worker").textContent, "text/javascript");
  let worker;

  // A result must never stand beside files or demands other than its own.
  const clear = () => {
    if (worker) {
      worker.onmessage = worker.onerror = null;
      worker.terminate();
      worker = undefined;
    }
    URL.revokeObjectURL(save.href);
    save.removeAttribute("href");
    progress.removeAttribute("value");
    for (const id of ["status", "error", "report"]) element(id).replaceChildren();
    for (const id of ["progress", "stop", "saving"]) element(id).hidden = true;
  };

  const fail = (problem) => {
    clear();
    element("error").textContent = `Nothing was verified: ${problem}`;
    element("error").scrollIntoView({ block: "nearest" });
  };

  const show = (verdict, report) => {
    clear();
    save.href = addressOf(report, "text/html");
    const frame = document.createElement("iframe");
    frame.title = "Verification report";
    frame.sandbox = "allow-scripts";
    // Without this base, the report's links to its own sections would lead to this page.
    frame.srcdoc = `<base href="about:srcdoc">${report}`;
    element("report").append(frame);
    element("saving").hidden = false;
    status.textContent = `Finished: ${verdict}.`;
    status.scrollIntoView();
  };

  const receive = ({ data }) => {
    if ("stage" in data) {
      if (status.textContent !== data.stage) status.textContent = data.stage;
      if (data.total) progress.value = data.done / data.total;
      else progress.removeAttribute("value");
    } else if (VERDICTS[data.outcome]) show(VERDICTS[data.outcome], data.report);
    else fail(data.problem);
  };

  const start = () => {
    status.textContent = "Starting…";
    progress.hidden = element("stop").hidden = false;
    worker = new Worker(script);
    worker.onmessage = receive;
    worker.onerror = (event) => fail(`this browser cannot run the checks (${event.message ?? "no worker"})`);
    worker.postMessage({
      code: element("code").textContent,
      files: ROLES.flatMap((id, role) => [...element(id).files].map((file) => ({ role, file }))),
      hardware: element("hardware").checked,
      independent: element("independent").checked,
    });
  };

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    clear();
    try {
      start();
    } catch (error) {
      fail(`this browser cannot run the checks (${error})`);
    }
  });
  for (const type of ["change", "reset"]) form.addEventListener(type, clear);
  element("stop").addEventListener("click", () => {
    fail("you stopped the checks");
    element("verify").focus();
  });
}
