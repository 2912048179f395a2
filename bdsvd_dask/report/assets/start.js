// Keeps the tree, the table of modules and the panel on the same level and the same choice.

// Among so many modules the largest says little, and the panel opens on a program.
const MANY_MODULES = 150;

const fill = (parent, ...content) => parent?.replaceChildren(...present(content));

class Explorer {
  constructor() {
    [this.panel, this.query, this.slider] = ["panel", "query", "level"].map(byId);
    this.earlier = [];
    this.first = own.size.length ? moduleView(own, 0) : searchView("");
    if (programs.length && own.size.length > MANY_MODULES) this.first = programView(programs[0]);
    this.view = this.first;
    this.tree = byId("tree") && new Tree(byId("tree"), this);
    if (this.tree) {
      this.slider.max = levels.length - 1;
      this.slider.oninput = () => this.setLevel(levels[this.slider.value]);
      byId("own-level").onclick = () => this.setLevel(own);
    }
    this.query.oninput = () => this.search(this.query.value.trim());
    byId("back").onclick = () => this.earlier.length && this.show(this.earlier.pop());
    byId("close").onclick = () => this.close();
    document.addEventListener("click", (event) => this.click(event.target));
    document.addEventListener("keydown", (event) => this.press(event));
    this.showLevel(own);
    this.show(this.first);
  }

  // Moves to a level, and from an open module to the one that has its hub there.
  setLevel(level) {
    const { anchor } = this.view;
    this.showLevel(level);
    if (anchor === undefined) return this.tree.draw();
    const module = level.moduleOf[anchor];
    this.show({ ...(module === NONE ? variableView(anchor) : moduleView(level, module)), anchor });
  }

  showLevel(level) {
    if (level === this.level) return;
    this.level = level;
    fill(document.querySelector("#modules .content"), moduleTable(level));
    if (!this.tree) return;
    const placed = level.size.reduce((sum, size) => sum + size, 0);
    const where = level.resolution === null ? "" : `resolution ${level.resolution}`;
    const name = level.own ? `This result${where && `, ${where}`}` : `Preview of ${where}`;
    const summary = `${counted(level.size.length, "module")} with ${counted(placed, "variable")}`;
    fill(byId("level-shown"), element("b", {}, name), `: ${summary}.`);
    fill(document.querySelector("#modules h2"), level.own ? "Modules" : `Modules at ${where}`);
    Object.assign(this.slider, { value: level.index, ariaValueText: name });
    byId("own-level").ariaDisabled = level.own;
  }

  open(view) {
    this.earlier.push(this.view);
    this.panel.classList.add("open");
    this.show(view);
  }

  show(view) {
    this.view = view;
    if (view.level) this.showLevel(view.level);
    if (this.query.value.trim() !== view.query) this.query.value = view.query ?? "";
    this.heading = element("h2", { tabIndex: -1 }, view.title);
    if (view.colour) this.heading.style.setProperty("--colour", view.colour);
    const content = this.panel.querySelector(".content");
    fill(content, this.heading, view.content());
    content.scrollTop = 0;
    byId("announcement").textContent = this.heading.textContent;
    byId("back").ariaDisabled = !this.earlier.length;
    this.tree?.keepChosenInSight();
  }

  // However many letters are typed, a search is one step for the Back button.
  search(query) {
    if (this.view.query !== undefined && this.view !== this.first) this.view = this.earlier.pop();
    if (query) this.open(searchView(query));
    else this.show(this.view);
  }

  close() {
    const before = this.opener?.isConnected ? this.opener : this.tree?.svg;
    if (this.panel.contains(document.activeElement)) before?.focus({ preventScroll: true });
    this.panel.classList.remove("open");
  }

  click(target) {
    if (target.id === "locate") {
      this.opener = null;
      this.close();
      this.tree.zoomTo(this.view.extent);
      return byId("tree").scrollIntoView({ block: "nearest" });
    }
    const link = target.closest("[data-module], [data-variable], [data-program]");
    if (!link) return;
    const { module, variable, program, level = own.index } = link.dataset;
    if (!this.panel.contains(link)) this.opener = link;
    if (program) this.open(programView(programs[program]));
    else this.open(variable ? variableView(+variable) : moduleView(levels[level], +module));
    this.heading.focus({ preventScroll: true });
  }

  press(event) {
    if (event.key === "Escape") this.close();
    if (event.key === "/" && event.target !== this.query) {
      event.preventDefault();
      this.query.select();
    }
  }
}

for (const cell of document.querySelectorAll("#traits tbody th")) {
  const module = +cell.textContent;
  fill(cell, own.button(module), " ", small(own.hubs(module, 1), ` (${count(own.size[module])})`));
}
for (const id of ["cohorts", "differential"]) {
  if (data[id]?.listed.length) fill(byId(id).querySelector(".content"), coherenceTable(data[id]));
}
if (programs.length) fill(document.querySelector("#programs .content"), programTable());
const methods = document.querySelector("#methods blockquote");
methods.after(copyButton("Copy text", () => methods.innerText));
byId("unscripted").remove();
for (const node of document.querySelectorAll(".scripted")) node.hidden = false;
new Explorer();
