// Light or dark: as the system is, unless the switch chose the other. It runs before the first paint.

{
  const KEY = "satcached-theme";
  const prefersLight = matchMedia("(prefers-color-scheme: light)");
  const system = () => (prefersLight.matches ? "light" : "dark");
  const other = () => (document.documentElement.dataset.theme === "light" ? "dark" : "light");

  const apply = () => {
    const root = document.documentElement;
    root.dataset.theme = localStorage.getItem(KEY) ?? system();
    document.querySelector("meta[name=theme-color]").content = getComputedStyle(root).getPropertyValue("--back");
    const button = document.querySelector("#theme");
    if (button) button.title = button.ariaLabel = `Switch to the ${other()} theme`;
  };

  apply();
  prefersLight.addEventListener("change", apply);
  addEventListener("DOMContentLoaded", () => {
    apply();
    document.querySelector("#theme").onclick = () => {
      if (other() === system()) localStorage.removeItem(KEY);
      else localStorage.setItem(KEY, other());
      apply();
    };
  });
}
