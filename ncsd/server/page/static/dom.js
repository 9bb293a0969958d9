// Making elements. Users' text only ever becomes text nodes.

export const find = (selector) => document.querySelector(selector);

export function make(tag, className = "", ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

export function styled(element, properties) {
  for (const [name, value] of Object.entries(properties)) element.style.setProperty(`--${name}`, value);
  return element;
}

export const clusterVariable = (cluster) => `--cluster-${cluster ?? "none"}`;
export const tinted = (element, cluster) => styled(element, { colour: `var(${clusterVariable(cluster)})` });
export const dot = (cluster) => tinted(make("span", "dot"), cluster);

/** Leaves text that is the same alone, so that a screen reader does not say it again. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setMessage(element, text, isError = false) {
  setText(element, text);
  element.classList.toggle("error", isError);
}

/** A button that stands for a host. The list that holds it handles the click. */
export function hostButton(name, className, ...children) {
  const button = make("button", className, ...children);
  button.type = "button";
  button.dataset.host = name;
  button.title = name;
  return button;
}

export function onHostClick(list, act) {
  list.addEventListener("click", ({ target }) => {
    const button = target.closest("[data-host]");
    if (button) act(button.dataset.host);
  });
}

/** Replace the items that differ, and keep the keyboard's focus on the host that had it. */
export function setItems(list, items) {
  const focused = list.contains(document.activeElement) && document.activeElement.dataset.host;
  const old = [...list.children];
  items.forEach((item, index) => {
    if (!old[index]) list.append(item);
    else if (!old[index].isEqualNode(item)) old[index].replaceWith(item);
  });
  old.slice(items.length).forEach((item) => item.remove());
  if (focused && !list.contains(document.activeElement)) {
    const buttons = [...list.querySelectorAll("button")];
    (buttons.find((button) => button.dataset.host === focused) ?? buttons[0])?.focus({ preventScroll: true });
  }
}

/** Show a list of hosts as one tab stop, which is the current host if that is among them. */
export function setRows(list, buttons, current) {
  const stop = buttons.find((button) => button.dataset.host === current) ?? buttons[0];
  for (const button of buttons) {
    button.tabIndex = button === stop ? 0 : -1;
    if (button.dataset.host === current) button.setAttribute("aria-current", "true");
  }
  setItems(list, buttons.map((button) => make("li", "", button)));
}

export function moveByArrows(list) {
  list.addEventListener("keydown", (event) => {
    const buttons = [...list.querySelectorAll("button")];
    const at = buttons.indexOf(event.target);
    const to = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: buttons.length - 1 }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    buttons[to]?.focus();
  });
}

/** Call `act` once the typing has paused. */
export function onTyped(input, act) {
  let timer;
  input.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(act, 150);
  });
}
