// Holds the reader, and shows the view that the URL names. Nothing is read unless it is asked for.

import { accessForm } from "./access.js";
import { alertsView } from "./alerts.js";
import { attestationView, banner, unknownRoot } from "./attestation.js";
import { fetchAttestation } from "./client.js";
import { failure, h } from "./dom.js";
import { escalationsView } from "./escalations.js";
import { searchView } from "./search.js";
import { sessionView, sessionsView } from "./sessions.js";

/** The key is forgotten after this long without a click or a keystroke. */
const IDLE_MS = 15 * 60_000;

const VIEWS = [
  { id: "attestation", title: "Attestation", make: attestationView, forDeciders: true },
  { id: "sessions", title: "Sessions", make: sessionsView, one: ["Session", sessionView] },
  { id: "escalations", title: "Escalations", make: escalationsView, forDeciders: true },
  { id: "alerts", title: "Alerts", make: alertsView },
  { id: "search", title: "Search", make: searchView },
];

const part = (id) => document.getElementById(id);

let reader = null;
let hasEntered = false;
let lastActive = Date.now();

/** A screen reader reads out each new banner, so one that says the same is not put up. */
function announce(next) {
  if (next.textContent !== part("root").textContent) part("root").replaceChildren(next);
}

async function attest() {
  try {
    const attestation = await fetchAttestation();
    announce(banner(attestation));
    return attestation;
  } catch (error) {
    announce(unknownRoot(error));
    throw error;
  }
}

function holding(next) {
  reader?.forget();
  [reader, hasEntered, lastActive] = [next, false, Date.now()];
}

function entered(who) {
  if (who !== reader) return;
  hasEntered = true;
  part("reader-name").textContent = reader.name;
  part("reader").hidden = false;
  show();
}

function signOut(message) {
  holding(null);
  part("reader").hidden = true;
  part("views").replaceChildren();
  document.title = "gec console";
  const form = accessForm({ attest, holding, entered, cancel: () => signOut() }, message);
  part("main").replaceChildren(form);
  form.querySelector("h1").focus();
}

async function show() {
  if (!hasEntered) return;
  const who = reader;
  const views = VIEWS.filter((view) => view.forDeciders || !who.decidesOnly);
  const [id, item] = location.hash.slice(1).split("/");
  const view = views.find((view) => view.id === id) ?? views.at(who.decidesOnly ? -1 : 0);
  const [title, make] = item && view.one ? view.one : [view.title, view.make];
  const link = (other) =>
    h("a", { href: `#${other.id}`, ariaCurrent: other === view ? "page" : null }, other.title);
  part("views").replaceChildren(...views.map(link));
  document.title = `${title} · gec console`;

  const heading = h("h1", { tabIndex: -1 }, title);
  const refresh = h("button", { type: "button", onclick: show }, "Refresh");
  // Whatever is shown next detaches it, so a slow answer cannot appear after a sign-out.
  const waiting = h("p", { className: "loading", role: "status" }, "Reading…");
  part("main").replaceChildren(h("div", { className: "title" }, heading, refresh), waiting);
  heading.focus();
  try {
    who.attestation = await attest();
    waiting.replaceWith(h("div", { className: "view" }, await make(who, item)));
  } catch (error) {
    if (who === reader && ["SIGN_IN_REQUIRED", "UNAUTHENTICATED"].includes(error.code)) {
      signOut(`The key is forgotten: ${error.message}.`);
    }
    waiting.replaceWith(failure(error, show));
  }
}

// By the clock and not by a timer alone, which stands still while the machine sleeps.
function checkTime() {
  if (reader && Date.now() >= Math.min(reader.signedInUntil, lastActive + IDLE_MS)) {
    signOut("The console timed out, and the key is forgotten.");
  }
}

function noteActivity() {
  checkTime();
  lastActive = Date.now();
}

if (crypto.subtle) {
  setInterval(checkTime, 1000);
  addEventListener("pointerdown", noteActivity, true);
  addEventListener("keydown", noteActivity, true);
  addEventListener("hashchange", show);
  addEventListener("pagehide", () => signOut());
  part("sign-out").onclick = () => signOut("You are signed out, and the key is forgotten.");
  signOut();
  attest().catch(() => "The banner shows why.");
} else {
  part("main").replaceChildren(failure(new Error("The console needs HTTPS, to use your key.")));
}
