// Narrows the list of sessions. The page is whole without it.
"use strict";
{
  const SHOWN = 200;
  const find = document.getElementById("find");
  const sessions = [...document.querySelectorAll(".session")];
  const groups = [...document.querySelectorAll(".group")];
  const [query, notable] = document.querySelectorAll("#find input");
  let texts;

  const narrow = () => {
    texts ??= sessions.map((session) => session.textContent.toLowerCase());
    const wanted = query.value.trim().toLowerCase();
    const number = /^(?:session |#)?(\d{1,7})$/.exec(wanted.replaceAll(",", ""))?.[1];
    const isNarrowed = wanted !== "" || notable.checked;
    const found = sessions.filter(
      (session, index) =>
        (number ? session.id === `s${number}` : texts[index].includes(wanted)) &&
        (!notable.checked || session.classList.contains("notable")),
    );
    const shown = new Set(isNarrowed ? found.slice(0, SHOWN) : sessions);
    const holders = new Set([...shown].map((session) => session.parentElement));
    for (const session of sessions) session.hidden = !shown.has(session);
    for (const group of groups) {
      group.hidden = !holders.has(group);
      group.open = isNarrowed && !group.hidden;
    }
    if (found.length === 1) found[0].open = true;
    const cut = found.length > SHOWN ? ` The first ${SHOWN} are shown.` : "";
    const [some, all] = [found, sessions].map((list) => list.length.toLocaleString("en"));
    document.getElementById("found").textContent = isNarrowed
      ? `Found ${some} of the ${all} sessions on this page.${cut}`
      : "";
  };

  // A link must reach its session even if that is folded, or hidden by a search.
  const reveal = (hash) => {
    const session = /^#s\d+$/.test(hash) && document.querySelector(hash);
    if (!session) return;
    if (session.hidden) {
      [query.value, notable.checked] = ["", false];
      narrow();
    }
    for (const fold of [session, session.closest(".group")]) if (fold) fold.open = true;
    session.scrollIntoView();
  };

  if (find) {
    find.hidden = false;
    find.addEventListener("input", narrow);
    addEventListener("click", (event) => reveal(event.target.hash));
    addEventListener("hashchange", () => reveal(location.hash));
    reveal(location.hash);
  }
}
