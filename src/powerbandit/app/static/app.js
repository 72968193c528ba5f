// The page's side of the forms in form.py and the buttons in widgets.py. Text is only ever set as text.
"use strict";

const TYPING_PAUSE_MS = 150;
const waiting = new Map(); // edits that are not yet sent, by the field's id
const states = new Map(); // what the server last said of each form
const folds = new Map(); // which <details> are open, so that they stay so when a form is drawn again
let timer = null;
let focused = null;
let edited = sessionStorage.getItem("edited") !== null;

const byId = (id) => (id ? document.getElementById(id) : null);
const send = (name, value) => Shiny.setInputValue(name, value, { priority: "event" });

// Shiny sends these as it connects. The tab's storage outlasts a reload, and no other tab or site can read it.
byId("earlier_page").value = sessionStorage.getItem("page") ?? "";
byId("this_page").value = crypto.randomUUID();

function sendEdits() {
  clearTimeout(timer);
  for (const [id, { form, text }] of waiting) send(`${form}_edit`, { id, text });
  waiting.clear();
}

function unfold(element) {
  for (let fold = element.closest("details"); fold; fold = fold.parentElement.closest("details")) fold.open = true;
}

function showScreen(name) {
  const tab = document.querySelector(`#tabs [data-value="${name}"]`);
  bootstrap.Tab.getOrCreateInstance(tab).show();
  tab.focus();
}

// A field on another screen may not be drawn until that screen is shown.
function goTo(id, tries = 20) {
  const target = byId(id);
  const screen = target?.closest(".tab-pane").dataset.value ?? (id.startsWith("study-pilot") ? "Pilot" : "Design");
  showScreen(screen);
  if (!target) return tries && setTimeout(goTo, 100, id, tries - 1);
  unfold(target);
  target.focus();
}

function showState({ form, hidden, needed, errors }) {
  for (const control of document.querySelectorAll(`[data-form="${form}"]`)) {
    const message = errors[control.id] ?? "";
    const fault = byId(`${control.id}-error`);
    control.parentElement.hidden = hidden.includes(control.id);
    control.parentElement.classList.toggle("needed", needed.includes(control.id));
    control.setAttribute("aria-invalid", Boolean(message));
    control.setAttribute("aria-required", needed.includes(control.id));
    if (fault.textContent !== message) {
      fault.textContent = message;
      if (message) unfold(control);
    }
  }
  for (const fold of document.querySelectorAll("details.more")) {
    const given = [...fold.querySelectorAll(".field:not([hidden]) [data-form]")].filter(
      (control) => control.value !== (control.dataset.default ?? ""),
    );
    fold.querySelector(".count").textContent = given.length ? `${given.length} set` : "";
  }
}

function fitReport(frame) {
  const page = frame.contentDocument?.documentElement;
  if (!page) return;
  new ResizeObserver(() => (frame.style.height = `${page.offsetHeight + 2}px`)).observe(page);
  page.addEventListener("click", (event) => {
    const link = event.target.closest('a[href^="#"]'); // in a frame like this, it would lead to the app's own address
    if (!link) return;
    event.preventDefault();
    frame.contentDocument.getElementById(link.hash.slice(1))?.scrollIntoView();
  });
}

function afterDrawing(output) {
  for (const fold of output.querySelectorAll("details[id]")) fold.open ||= folds.get(fold.id) ?? false;
  for (const state of states.values()) showState(state);
  if (focused && !focused.isConnected && document.activeElement === document.body) {
    (byId(focused.id) ?? byId(focused.dataset.then))?.focus({ preventScroll: true });
  }
  if (!document.activeElement.id.endsWith("-start")) return; // someone who has moved on is left where they are
  output.querySelector(".notice.error")?.scrollIntoView({ block: "nearest" });
  const arrival = output.querySelector("[data-arrive]");
  if (arrival) {
    byId(arrival.dataset.arrive).focus({ preventScroll: true });
    window.scrollBy(0, byId(arrival.dataset.arrive).getBoundingClientRect().top - 80);
  }
}

document.addEventListener("input", ({ target }) => {
  if (!target.dataset.form) return;
  edited = true;
  sessionStorage.setItem("edited", "");
  waiting.set(target.id, { form: target.dataset.form, text: target.value });
  clearTimeout(timer);
  timer = setTimeout(sendEdits, target.tagName === "SELECT" ? 0 : TYPING_PAUSE_MS);
});

document.addEventListener(
  "change",
  (event) => {
    const { target } = event;
    sendEdits();
    if (target.files?.[0]?.size > Number(target.dataset.limit)) {
      event.stopPropagation(); // before Shiny starts to send it
      target.value = "";
      send(`${target.id}_too_large`, true);
    }
  },
  true,
);

document.addEventListener("click", ({ target }) => {
  const pressed = target.closest("button");
  if (!pressed) return;
  const { action, value, goto, copy, with: field } = pressed.dataset;
  sendEdits();
  if (goto) goTo(goto);
  if (copy) navigator.clipboard.writeText(copy).then(() => (pressed.textContent = "Copied"));
  if (action === "screen") showScreen(value);
  else if (action) send(action, field ? { value, text: byId(field)?.value ?? "" } : value);
  pressed.closest(".dropdown")?.querySelector(".dropdown-toggle").focus();
});

document.addEventListener("keydown", ({ key, target }) => {
  if (key === "Enter") byId(target.dataset.enter)?.click();
});
document.addEventListener("shown.bs.tab", () => window.scrollTo({ top: 0, behavior: "instant" }));
document.addEventListener("focusin", ({ target }) => (focused = target));
document.addEventListener("toggle", ({ target }) => folds.set(target.id, target.open), true);
document.addEventListener("load", ({ target }) => target.matches?.("iframe.report") && fitReport(target), true);
window.addEventListener("beforeunload", (event) => {
  sendEdits();
  if (edited) event.preventDefault(); // the tab may be closing
});

Shiny.addCustomMessageHandler("form", (state) => {
  sessionStorage.setItem("page", byId("this_page").value); // only now does the app know this page
  states.set(state.form, state);
  showState(state);
});
$(document).on("shiny:disconnected", () => {
  byId("stopped").hidden = false;
  edited = false;
});
new MutationObserver((changes) => {
  const outputs = new Set(changes.map(({ target }) => target));
  for (const output of outputs) if (output.matches?.(".shiny-html-output")) afterDrawing(output);
}).observe(document.body, { childList: true, subtree: true });
