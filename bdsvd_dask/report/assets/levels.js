// The data, and the modules at each level of the tree. A variable goes by its place in the tree.

const NONE = -1;

async function unpack(base64) {
  const binary = atob(base64);
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < binary.length; at++) bytes[at] = binary.charCodeAt(at);
  const text = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(text).json();
}

const data = await unpack(byId("data").textContent);
const { name: names, note: notes } = data.variables;
let lastBlock = 0;
const blocks = data.variables.blockStep.map((step) => (lastBlock += step));

class Level {
  constructor({ offset, hundredths, ...fields }, index) {
    Object.assign(this, fields, { index, members: [], extents: [] });
    this.moduleOf = new Int32Array(names.length).fill(NONE);
    this.membership = new Float32Array(names.length);
    let next = 0;
    this.size.forEach((size, module) => {
      const members = offset.slice(next, next + size).map((step) => this.leftmost[module] + step);
      for (const variable of members) {
        this.moduleOf[variable] = module;
        this.membership[variable] = hundredths[next++] / 100;
      }
      this.members.push(members);
      this.extents.push(this.extent(members));
    });
  }

  // The leaves from and to which a module's branch reaches. Cut by number, a module also has small
  // branches from elsewhere, and this is its longest stretch.
  extent(members) {
    const leaves = Int32Array.from(members).sort();
    if (this.resolution !== null) return [leaves[0], leaves.at(-1) + 1];
    let [longest, from] = [[0, 0], leaves[0]];
    leaves.forEach((leaf, place) => {
      if (leaf > leaves[place - 1] + 1) from = leaf;
      if (leaf + 1 - from > longest[1] - longest[0]) longest = [from, leaf + 1];
    });
    return longest;
  }

  // Numbers start again at each level, so only those of the result itself stand alone.
  title(module) {
    return `Module ${module}${this.own ? "" : ` at resolution ${this.resolution}`}`;
  }

  get label() {
    return this.resolution === null ? `K=${this.size.length}` : String(this.resolution);
  }

  fill(module) {
    return data.palette[this.colour[module]];
  }

  button(module) {
    const node = element("button", { type: "button", ariaLabel: this.title(module) }, `${module}`);
    node.className = this.own ? "link" : "link other";
    node.style.setProperty("--colour", this.fill(module));
    Object.assign(node.dataset, { module, level: this.index });
    return node;
  }

  hubs(module, most) {
    return joined(this.members[module].slice(0, most).map((hub) => isolated(names[hub])), ", ");
  }

  // Pairs of a module and how many of these variables it has, the largest share first.
  modulesOf(variables) {
    const shared = new Map();
    for (const variable of variables) {
      const module = this.moduleOf[variable];
      if (module !== NONE) shared.set(module, (shared.get(module) ?? 0) + 1);
    }
    return [...shared].sort((a, b) => b[1] - a[1] || a[0] - b[0]);
  }
}

const levels = data.levels.map((fields, index) => new Level(fields, index));
const own = levels.find((level) => level.own);

// Traits and gene sets were tested for the result's own modules only.
const annotationsOf = ({ traits, geneSets, survival }) => [
  {
    noun: "trait",
    heading: "Traits",
    matches: traits,
    detail: (match) => `r = ${signed(match.correlation)}`,
    rank: (match) => -Math.abs(match.correlation),
  },
  {
    noun: "gene set",
    heading: "Gene sets",
    matches: geneSets,
    detail: (match) => `${count(match.overlap)} shared${match.weak ? ", a weak match" : ""}`,
    rank: (match) => match.fdr,
  },
  {
    noun: "hazard ratio",
    heading: "Survival",
    matches: survival,
    detail: (match) => `hazard ratio ${match.ratio.toFixed(2)}`,
    rank: (match) => match.fdr,
  },
].filter(({ matches }) => matches);
const annotations = annotationsOf(data);

function closest({ matches, detail }, module) {
  const match = matches[module]?.best[0];
  return match && [isolated(match.name), " ", small(detail(match))];
}
