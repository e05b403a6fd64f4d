// Pages work without this. It keeps their live parts current and adds the copy buttons.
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
