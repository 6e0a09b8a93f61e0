// Each screen has an address, which Back and Forward go through.
function showAddress(address) {
  if (location.pathname !== address) history.pushState(null, "", address);
}
addEventListener("popstate", () => emitEvent("address", location.pathname));

const isShown = (element) => element.offsetParent !== null;
const placeOf = (element) => element.closest?.(".editor [data-place]");
const findPlace = (place) =>
  [...document.querySelectorAll(".editor [data-place]")].find(
    (element) => element.dataset.place === place && isShown(element),
  );

// The second click of a double click would land on whatever has moved under the pointer.
let clickedOnce = false;
addEventListener(
  "click",
  (event) => {
    if (event.detail > 1 && clickedOnce) {
      event.stopImmediatePropagation();
      event.preventDefault();
    } else {
      clickedOnce = event.target.closest(".once") !== null;
    }
  },
  true,
);

// Undo and Redo are the document's, but a field outside the editor keeps its own.
addEventListener(
  "keydown",
  (event) => {
    const key = (event.ctrlKey || event.metaKey) && !event.altKey && event.key.toLowerCase();
    const isElsewhere = event.target.matches("input, textarea") && !placeOf(event.target);
    if ((key !== "z" && key !== "y") || isElsewhere) return;
    const kind = key === "y" || event.shiftKey ? ".redo" : ".undo";
    const button = [...document.querySelectorAll(kind)].find(isShown);
    if (!button) return;
    event.stopImmediatePropagation();
    event.preventDefault();
    button.click();
  },
  true,
);

// A control keeps the focus when its form is built again.
let focused = null;
const visited = new Set();
addEventListener("focusin", (event) => {
  focused = placeOf(event.target);
  if (focused) visited.add(focused);
});
new MutationObserver(() => {
  if (focused && !focused.isConnected && document.activeElement === document.body) {
    const again = findPlace(focused.dataset.place);
    focused = null;
    again?.focus();
  }
}).observe(document.documentElement, { childList: true, subtree: true });

// The server may not have heard the last keys, or any for a while. They are typed again on return.
const TYPED = "markovembed.typed";
const textEditor = (element) => element.dataset.place === "text" && getElement(element).editor;
const typedIn = (element) => textEditor(element)?.state?.doc.toString() ?? element.value;

addEventListener("pagehide", () => {
  const fields = [...visited].filter((each) => isShown(each) && !each.closest(".q-select"));
  const typed = fields.map((each) => [each.dataset.place, typedIn(each)]);
  try {
    if (typed.length) sessionStorage[TYPED] = JSON.stringify([location.pathname, typed]);
  } catch {} // the page already says that it cannot keep work
});

async function typeAgain() {
  let typed = [];
  try {
    const [address, fields] = JSON.parse(sessionStorage[TYPED]);
    if (address === location.pathname) typed = fields.filter(([, text]) => typeof text === "string");
    sessionStorage.removeItem(TYPED);
  } catch {} // nothing, or damaged
  for (const [place, text] of typed) {
    let field;
    for (let tries = 0; tries < 50; tries++) {
      if ((field = findPlace(place)) && typedIn(field) !== undefined) break;
      await new Promise((resolve) => setTimeout(resolve, 50));
    }
    if (!field || typedIn(field) === text) continue;
    visited.add(field);
    const editor = textEditor(field);
    if (editor) {
      editor.dispatch({ changes: { from: 0, to: editor.state.doc.length, insert: text } });
    } else {
      field.value = text;
      field.dispatchEvent(new Event("input"));
    }
  }
}
