// The module tree, with a row of colours for each level. Leaves are pooled to the pixels at hand,
// so drawing needs no recursion and little time, whatever the tree's size and depth.

const [GUTTER, TOP, TREE_HEIGHT, NAME_HEIGHT, THIN_ROW, THICK_ROW] = [44, 8, 230, 76, 12, 28];
// In pixels: the width of a pooled line, of a leaf with a name, of a digit, and of a real drag.
const [LINE, NAMED_LEAF, DIGIT, LEAST_DRAG] = [2, 11, 8, 6];
const HANG = 0.03;
const FEWEST_LEAVES = 12;
const LONGEST_LEAF_NAME = 10;
const MIXED = -2;

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...present(children));
  return node;
}

// Collects pieces of path by module, and gives one element for each colour.
class Paths extends Map {
  constructor(level, paint, unplaced) {
    Object.assign(super(), { level, paint, unplaced });
  }

  add(module, piece) {
    const grey = module === NONE ? this.unplaced : "var(--soft)";
    const colour = module < 0 ? grey : this.level.fill(module);
    this.set(colour, (this.get(colour) ?? "") + piece);
  }

  shapes() {
    return [...this].map(([colour, d]) => shape("path", { d, style: `${this.paint}: ${colour}` }));
  }
}

class Tree {
  constructor(section, explorer) {
    Object.assign(this, { explorer, svg: section.querySelector("svg") });
    this.joins = data.joinThousandths;
    this.leaves = this.joins.length + 1;
    [this.from, this.to] = [0, this.leaves];
    this.moves = section.querySelectorAll("[data-move]");
    for (const node of this.moves) node.onclick = () => this.move(node.dataset.move);
    this.svg.onkeydown = (event) => this.press(event);
    this.followPointer();
    new ResizeObserver(() => this.draw()).observe(section);
  }

  get span() {
    return this.to - this.from;
  }

  x(leaf) {
    return GUTTER + ((leaf - this.from) * this.width) / this.span;
  }

  // The leaf whose colour the pixel at x has.
  leafAt(x) {
    const columns = this.columns(this.width);
    const place = Math.floor(((x - GUTTER) / this.width) * columns.length);
    const [from, to] = columns[Math.min(Math.max(place, 0), columns.length - 1)];
    return (from + to) >> 1;
  }

  show(middle, span) {
    span = Math.min(Math.max(Math.round(span), FEWEST_LEAVES), this.leaves);
    this.from = Math.min(Math.max(Math.round(middle - span / 2), 0), this.leaves - span);
    this.to = this.from + span;
    this.draw();
  }

  // The middle of what is chosen, if that is in sight; else null.
  chosenInSight() {
    const { extent } = this.explorer.view;
    const middle = extent && (extent[0] + extent[1]) / 2;
    return extent && middle >= this.from && middle < this.to ? middle : null;
  }

  move(how) {
    const middle = this.from + this.span / 2;
    if (how === "in") this.show(this.chosenInSight() ?? middle, this.span / 3);
    else if (how === "out") this.show(middle, this.span * 3);
    else if (how === "all") this.show(middle, this.leaves);
    else this.show(middle + ((how === "left" ? -1 : 1) * this.span) / 2, this.span);
  }

  zoomTo([from, to]) {
    this.show((from + to) / 2, Math.max(1.5 * (to - from), this.width / NAMED_LEAF / 1.3));
  }

  keepChosenInSight() {
    const { extent } = this.explorer.view;
    if (!extent || extent[0] >= this.leaves || this.chosenInSight() !== null) return this.draw();
    this.show((extent[0] + extent[1]) / 2, Math.max(this.span, extent[1] - extent[0]));
  }

  draw() {
    const whole = this.svg.clientWidth;
    if (!whole) return;
    this.width = whole - GUTTER - 1;
    const named = this.width / this.span >= NAMED_LEAF;
    const depth = TREE_HEIGHT - TOP - 4 - (named ? NAME_HEIGHT : 0);
    const y = (resolution) => TOP + (depth * resolution) / (1 + HANG);
    let bottom = TREE_HEIGHT;
    this.rows = levels.map((level) => {
      const height = level === this.explorer.level ? THICK_ROW : THIN_ROW;
      return { level, height, top: (bottom += height + 1) - height };
    });
    this.height = bottom + 1;
    this.svg.setAttribute("viewBox", `0 0 ${whole} ${this.height}`);
    this.overlay = shape("g", { class: "pointer" });
    const rows = this.rows.map((row) => this.colourRow(row));
    const parts = [this.axis(y), this.branches(y), named && this.leafNames(), rows, this.marks()];
    this.svg.replaceChildren(...present([parts, this.overlay]));
    const stuck = {
      left: this.from === 0,
      right: this.to === this.leaves,
      in: this.span <= FEWEST_LEAVES,
    };
    // Not `disabled`, which would drop the keyboard's place.
    for (const node of this.moves) {
      node.ariaDisabled = stuck[node.dataset.move] ?? this.span === this.leaves;
    }
  }

  axis(y) {
    const across = (resolution, kind) =>
      shape("path", { class: kind, d: `M${GUTTER} ${y(resolution)}h${this.width}` });
    const ticks = [0, 0.5, 1].map((at) => [
      across(at, "rule"),
      shape("text", { class: "tick", x: GUTTER - 6, y: y(at) }, String(at)),
    ]);
    const title = shape("text", { class: "title", transform: `translate(8 ${y(0.5)}) rotate(-90)` });
    title.append("Resolution");
    const { resolution } = this.explorer.level;
    return [ticks, title, resolution !== null && across(resolution, "cut")];
  }

  // The leaves that each of at most `most` columns stands for, as pairs of from and to.
  columns(most) {
    const parts = Math.min(this.span, Math.floor(most));
    const edge = (part) => this.from + Math.floor((part * this.span) / parts);
    return range(parts).map((part) => [edge(part), edge(part + 1)]);
  }

  branches(y) {
    const { level } = this.explorer;
    const paths = new Paths(level, "stroke", "var(--line)");
    const stem = (node, top) => `M${node.x.toFixed(1)} ${y(node.depth).toFixed(1)}V${y(top).toFixed(1)}`;
    const join = (leaf) => (this.joins[leaf] ?? 0) / 1000;
    const waiting = [];
    for (const [from, to] of this.columns(this.width / LINE)) {
      const joins = range(to - from).map((step) => join(from + step));
      const parting = to === this.to ? -1 : joins.reduce((a, b) => Math.min(a, b));
      // A shared line reaches down to the mean level at which its leaves join.
      const mean = joins.reduce((a, b) => a + b) / joins.length;
      const depth = Math.max(mean, waiting.at(-1)?.parting ?? 0) + HANG;
      let node = { x: this.x((from + to) / 2), depth, module: level.moduleOf[(from + to) >> 1] };
      while (waiting.at(-1)?.parting >= parting) {
        const left = waiting.pop();
        const [low, high] = [left.module, node.module].sort((a, b) => a - b);
        const oneBranch = low === NONE && left.parting >= (level.resolution ?? 1);
        const module = low === high && low !== NONE ? low : oneBranch ? high : MIXED;
        for (const child of [left, node]) paths.add(child.module, stem(child, left.parting));
        paths.add(module, `M${left.x.toFixed(1)} ${y(left.parting).toFixed(1)}H${node.x.toFixed(1)}`);
        // Joins at one level make one bar, with the stem in its middle.
        const start = left.depth === left.parting ? left.start : left.x;
        node = { x: (start + node.x) / 2, start, depth: left.parting, module };
      }
      waiting.push({ ...node, parting });
    }
    return shape("g", { class: "branches" }, paths.shapes());
  }

  leafNames() {
    const marked = new Set(this.explorer.view.marked);
    const labels = names.slice(this.from, this.to).map((name, step) => {
      const leaf = this.from + step;
      const letters = [...name];
      const cut = letters.length > LONGEST_LEAF_NAME;
      const transform = `translate(${this.x(leaf + 0.5)} ${TREE_HEIGHT - 3}) rotate(-90)`;
      const text = cut ? `…${letters.slice(1 - LONGEST_LEAF_NAME).join("")}` : name;
      return shape("text", { transform, class: marked.has(leaf) ? "marked" : "" }, text);
    });
    return shape("g", { class: "leaves" }, labels);
  }

  colourRow({ level, top, height }) {
    const runs = [];
    for (const [from, to] of this.columns(this.width)) {
      const module = level.moduleOf[(from + to) >> 1];
      if (runs.at(-1)?.module === module) runs.at(-1).to = to;
      else runs.push({ module, from, to });
    }
    const paths = new Paths(level, "fill", "var(--unplaced)");
    const [numbers, middle] = [[], top + height / 2];
    const current = level === this.explorer.level;
    for (const { module, from, to } of runs) {
      const [left, right] = [Math.round(this.x(from)), Math.round(this.x(to))];
      paths.add(module, `M${left} ${top}H${right - (right - left > DIGIT)}v${height}H${left}z`);
      if (current && module !== NONE && right - left > DIGIT * `${module}`.length + 2) {
        numbers.push(shape("text", { class: "number", x: (left + right) / 2, y: middle }, `${module}`));
      }
    }
    const label = shape("text", { class: "tick", x: GUTTER - 6, y: middle }, level.label);
    const kind = `row${current ? " current" : ""}${level.own ? " own" : ""}`;
    return shape("g", { class: kind }, paths.shapes(), numbers, label);
  }

  // A box around the leaves from one to another, or null if they are out of sight.
  box(kind, [from, to], top = 1, height = this.height - 2) {
    [from, to] = [Math.max(from, this.from), Math.min(to, this.to)];
    if (from >= to) return null;
    const width = Math.max(this.x(to) - this.x(from), 3);
    const x = this.x((from + to) / 2) - width / 2;
    return shape("rect", { class: kind, x, y: top, width, height });
  }

  marks() {
    const { extent, marked = [] } = this.explorer.view;
    const inSight = marked.filter((leaf) => leaf >= this.from && leaf < this.to);
    const places = new Set(inSight.map((leaf) => Math.round(this.x(leaf + 0.5))));
    const d = [...places].map((x) => `M${x} ${TOP}l-4 -8h8z`).join("");
    return [extent && this.box("chosen", extent), shape("path", { class: "found", d })];
  }

  // Above the rows, the pointer means the level that is shown.
  under(event) {
    const frame = this.svg.getBoundingClientRect();
    const [x, y] = [event.clientX - frame.left, event.clientY - frame.top];
    const level = this.rows.findLast(({ top }) => y >= top)?.level ?? this.explorer.level;
    const leaf = this.leafAt(x);
    return { x, y, level, leaf, module: level.moduleOf[leaf] };
  }

  followPointer() {
    const tip = element("div", { className: "tip", hidden: true });
    let pressed = null;
    const dragged = ({ x }) => pressed && Math.abs(x - pressed.x) >= LEAST_DRAG;
    const between = ({ leaf }) => [Math.min(leaf, pressed.leaf), Math.max(leaf, pressed.leaf) + 1];
    const leave = () => {
      tip.hidden = true;
      this.overlay?.replaceChildren();
    };
    this.svg.after(tip);
    this.svg.onpointerdown = (event) => {
      if (event.button) return;
      pressed = this.under(event);
      this.svg.setPointerCapture(event.pointerId);
    };
    this.svg.onpointermove = (event) => {
      const at = this.under(event);
      leave();
      if (dragged(at)) this.overlay.append(this.box("chosen", between(at)));
      else if (at.x >= GUTTER) this.point(at, tip);
    };
    this.svg.onpointerup = (event) => {
      if (!pressed) return;
      const at = this.under(event);
      const [from, to] = between(at);
      const onName = this.svg.querySelector(".leaves") && at.y < TREE_HEIGHT && at.y > TREE_HEIGHT - NAME_HEIGHT;
      if (dragged(at)) this.show((from + to) / 2, to - from);
      else if (at.x < GUTTER) this.explorer.setLevel(at.level);
      else if (at.module === NONE || onName) this.explorer.open(variableView(at.leaf));
      else this.explorer.open(moduleView(at.level, at.module));
      pressed = null;
      leave();
    };
    this.svg.onpointercancel = () => (pressed = null);
    this.svg.onpointerleave = leave;
  }

  point({ x, y, level, leaf, module }, tip) {
    let content = [isolated(names[leaf]), " is in no module"];
    if (module !== NONE) {
      const { top, height } = this.rows[level.index];
      this.overlay.append(this.box("", level.extents[module], top, height));
      const title = element("b", {}, level.title(module));
      content = [title, `, ${counted(level.size[module], "variable")}: `, level.hubs(module, 4)];
    }
    tip.replaceChildren(...present(content));
    tip.hidden = false;
    const left = Math.max(0, Math.min(x + 12, GUTTER + this.width - tip.offsetWidth));
    const top = this.svg.getBoundingClientRect().top - tip.offsetParent.getBoundingClientRect().top;
    tip.style.translate = `${left}px ${top + y + 18}px`;
  }

  press(event) {
    const { explorer } = this;
    const actions = {
      ArrowLeft: () => this.step(-1),
      ArrowRight: () => this.step(1),
      ArrowUp: () => explorer.setLevel(levels[explorer.level.index - 1] ?? explorer.level),
      ArrowDown: () => explorer.setLevel(levels[explorer.level.index + 1] ?? explorer.level),
      "+": () => this.move("in"),
      "=": () => this.move("in"),
      "-": () => this.move("out"),
    };
    if (event.ctrlKey || event.metaKey || event.altKey || !(event.key in actions)) return;
    event.preventDefault();
    actions[event.key]();
  }

  // Opens the next module to the left (-1) or right (1) of what is chosen.
  step(direction) {
    const { level, view } = this.explorer;
    const start = view.extent?.[0] ?? this.from - 1;
    const ahead = (module) => direction * (level.extents[module][0] - start);
    const next = range(level.size.length).filter((module) => ahead(module) > 0);
    if (!next.length) return;
    this.explorer.open(moduleView(level, next.reduce((a, b) => (ahead(a) < ahead(b) ? a : b))));
  }
}
