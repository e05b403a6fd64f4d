// Pages work without this. It keeps their live parts current, and adds a few comforts.
"use strict";

// Parts marked data-live make a page poll; those marked data-follows are refreshed along with them.
async function refresh() {
  const reply = await fetch(location.href, { headers: { "X-Live": "1", Accept: "text/html" } });
  if (reply.redirected) return location.reload();
  if (!reply.ok) return;
  const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
  for (const part of document.querySelectorAll("[data-live], [data-follows]")) {
    const next = fresh.getElementById(part.id);
    const focused = part.contains(document.activeElement) ? document.activeElement : null;
    const selection = getSelection();
    // Replacing a part must not take away a click, a selection or the keyboard's place.
    const inUse = part.matches(":active") || (focused && !focused.id) || (!selection.isCollapsed && part.contains(selection.anchorNode));
    if (!next || inUse || next.isEqualNode(part)) continue;
    part.replaceWith(next);
    if (focused) document.getElementById(focused.id)?.focus({ preventScroll: true });
  }
}

async function poll() {
  for (;;) {
    await new Promise((wake) => setTimeout(wake, document.querySelector("[data-active]") ? 700 : 3000));
    // A server that is restarting is simply asked again.
    if (!document.hidden) await refresh().catch(() => {});
  }
}

if (document.querySelector("[data-live]")) poll();

for (const button of navigator.clipboard ? document.querySelectorAll("[data-copy]") : []) {
  button.hidden = false;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(button.previousElementSibling.textContent);
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy"), 1500);
  });
}

document.addEventListener("keydown", (event) => {
  const menu = event.key === "Escape" && document.querySelector("details.menu[open]");
  if (menu) {
    menu.open = false;
    menu.querySelector("summary").focus();
  }
});

for (const field of document.querySelectorAll("[data-filter]")) {
  field.hidden = false;
  field.closest("details").addEventListener("toggle", () => field.focus());
  field.addEventListener("input", () => {
    const wanted = field.value.trim().toLowerCase();
    for (const item of field.nextElementSibling.children) item.hidden = !item.querySelector("span").textContent.toLowerCase().includes(wanted);
  });
}

// Marks #L12-20, and carries the lines over to other views of the file.
function markLines() {
  const [, first, last] = location.hash.match(/^#L(\d+)(?:-L?(\d+))?$/) ?? [];
  for (const row of document.querySelectorAll(".code tr[id]")) {
    const number = Number(row.id.slice(1));
    row.classList.toggle("marked", number >= first && number <= last);
  }
  if (last) document.getElementById(`L${first}`)?.scrollIntoView();
  for (const link of document.querySelectorAll("[data-keeps-anchor]")) link.hash = first ? location.hash : "";
}

markLines();
addEventListener("hashchange", markLines);

// What was typed into a form comes back if the server refuses it. Passwords, also those in addresses, are not kept.
const isKept = (field) => field.name && !["hidden", "password", "submit"].includes(field.type) && !/:\/\/.*@/.test(field.value);

document.addEventListener("submit", ({ target: form }) => {
  const values = [...form.elements].map((field) => (isKept(field) ? [field.value, field.checked] : null));
  sessionStorage.setItem("typed", JSON.stringify({ action: form.getAttribute("action"), place: [...document.forms].indexOf(form), values }));
});

const typed = JSON.parse(sessionStorage.getItem("typed"));
sessionStorage.removeItem("typed");
const refused = typed && document.querySelector("main > .notice.bad[role=status]") && document.forms[typed.place];
if (refused && refused.getAttribute("action") === typed.action) {
  typed.values.forEach((kept, place) => {
    const field = refused.elements[place];
    if (kept && field) [field.value, field.checked] = kept;
  });
}
