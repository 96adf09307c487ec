// Bundles a component with the SDK and makes WebAssembly of it. `host component build` runs this.
import { writeFileSync } from "node:fs";
import { SourceMap } from "node:module";
import { dirname, join, relative, resolve } from "node:path";
import process from "node:process";

import { componentize } from "@bytecodealliance/componentize-js";
import { build } from "esbuild";

const [source, sdk, output, kind, identity] = process.argv.slice(2);

/** @type {Record<string, { imports: string[], exported: string }>} */
const WORLDS = {
  source: { imports: ["report", "http", "rows", "buffers", "input"], exported: "reader" },
  transformation: { imports: ["report", "http", "rows", "buffers"], exported: "processor" },
  sink: { imports: ["report", "http", "rows", "buffers", "output"], exported: "processor" },
  hook: { imports: ["report", "http"], exported: "listener" },
};

function entry() {
  const { imports, exported } = WORLDS[kind];
  return `
    ${imports.map((name) => `import * as ${name} from "airlock:pipeline/${name}@1.0.0";`).join("\n")}
    import { exported } from ${JSON.stringify(join(sdk, "exports.js"))};
    import component from ${JSON.stringify(source)};
    const all = exported(component, { ...${identity}, kind: "${kind}" }, { ${imports.join(", ")} });
    export const lifecycle = all.lifecycle;
    export const ${exported} = all.${exported};`;
}

/**
 * For each line of the bundle, from 1: the author's file and line, or 0.
 * @type {(code: string, map: SourceMap) => (string | number)[]}
 */
function origins(code, map) {
  const origin = (/** @type {string} */ line, /** @type {number} */ index) => {
    const found = /** @type {any} */ (map.findEntry(index, line.length));
    const path = resolve(found.originalSource ?? "<stdin>");
    const isOwn = !path.startsWith(sdk) && !path.endsWith("<stdin>");
    return isOwn ? `${relative(dirname(source), path)}:${found.originalLine + 1}` : 0;
  };
  return [0, ...code.split("\n").map(origin)];
}

try {
  const { outputFiles } = await build({
    stdin: { contents: entry(), resolveDir: process.cwd() },
    alias: { airlock: join(sdk, "index.js") },
    external: ["airlock:*", "wasi:*"],
    bundle: true,
    format: "esm",
    platform: "browser",
    outfile: "bundle.js",
    sourcemap: "external",
    write: false,
  });
  const [map, { text }] = outputFiles;
  const table = JSON.stringify(origins(text, new SourceMap(JSON.parse(map.text))));
  writeFileSync("bundle.js", `${text}globalThis.airlockOrigins = ${table};\n`);
  const settings = { sourcePath: resolve("bundle.js"), witPath: join(sdk, "wit"), worldName: kind };
  const { component } = await componentize({ ...settings, disableFeatures: ["http", "fetch-event"] });
  writeFileSync(output, component);
} catch (/** @type {any} */ error) {
  // esbuild has printed its own errors.
  if (!error.errors) console.error(error.message);
  process.exit(1);
}
