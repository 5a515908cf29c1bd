// Building elements. Text only ever goes in as text.

const TOAST_MS = 7000;
let toastTimer;

export const $ = (selector) => document.querySelector(selector);

export function el(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

export const span = (className, text) => el("span", { className }, text);
export const note = (className, text) => text && el("p", { className }, text);
export const line = (...children) => el("div", { className: "line" }, ...children);
export const row = (...children) => el("div", { className: "row" }, ...children);

export function button(label, action, properties = {}) {
  return el("button", { type: "button", onclick: reporting(action), ...properties }, label);
}

export function bar(share, tone) {
  const fill = el("i");
  fill.style.width = `${Math.min(100, 100 * share)}%`;
  return el("div", { className: `bar ${tone}` }, fill);
}

/** Adds a section to the panel, and returns it. */
export function section(title, ...children) {
  return $("aside").appendChild(el("section", {}, el("h2", {}, title), ...children));
}

/** Leaves alone each part that has not changed, so that a press or the focus outlasts a refresh. */
export function update(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (child.tagName === "LI" && old.id === child.id) {
      old.className = child.className;
      update(old, [...child.children]);
    } else old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

export function toast(message) {
  Object.assign($("#toast"), { textContent: message, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => ($("#toast").hidden = true), TOAST_MS);
}

/** Wraps a handler so that its failure is shown, and its effect too. */
export function reporting(action) {
  return async (event) => {
    event?.preventDefault();
    try {
      await action(event);
    } catch (error) {
      toast(error.message);
    }
    dispatchEvent(new Event("acted"));
  };
}
