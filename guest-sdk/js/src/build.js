// Bundles a component with the SDK and makes WebAssembly of it. `host component build` runs this in a folder that
// has `wit`, and takes `component.wasm` and `inputs.json` from there.
import { writeFileSync } from "node:fs";
import { SourceMap } from "node:module";
import { dirname, join, relative, resolve } from "node:path";
import process from "node:process";

import { componentize } from "@bytecodealliance/componentize-js";
import { build } from "esbuild";

import { unicodeTables } from "./unicode_tables.js";

const [source, sdk, kind, identity] = process.argv.slice(2);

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
    import * as files from "airlock:component/files@1.0.0";
    import * as progress from "airlock:component/progress@1.0.0";
    import ${JSON.stringify(join(sdk, "locale.js"))};
    import ${JSON.stringify(join(sdk, "normalize.js"))};
    import { exported } from ${JSON.stringify(join(sdk, "exports.js"))};
    import component from ${JSON.stringify(source)};
    const all = exported(component, { ...${identity}, kind: "${kind}" }, { files, progress, ${imports.join(", ")} });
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
  const { outputFiles, metafile } = await build({
    stdin: { contents: entry(), resolveDir: process.cwd() },
    alias: { airlock: join(sdk, "index.js") },
    external: ["airlock:*", "wasi:*"],
    bundle: true,
    format: "esm",
    platform: "browser",
    outfile: "bundle.js",
    sourcemap: "external",
    write: false,
    metafile: true,
    // A literal that may have `\p{…}` becomes `new RegExp`, which the SDK rewrites. Told of those escapes alone, esbuild
    // would miss the ones in a class.
    supported: { "regexp-sticky-and-unicode-flags": false, "regexp-set-notation": false },
  });
  const [map, { text }] = outputFiles;
  const table = JSON.stringify(origins(text, new SourceMap(JSON.parse(map.text))));
  // On the bundle's first line, so that the lines keep their numbers.
  const unicode = `globalThis.airlockUnicode = JSON.parse(${JSON.stringify(JSON.stringify(unicodeTables(text)))});`;
  writeFileSync("bundle.js", `${unicode}${text}globalThis.airlockOrigins = ${table};\n`);
  const settings = { sourcePath: resolve("bundle.js"), witPath: resolve("wit"), worldName: "component" };
  const { component } = await componentize({ ...settings, disableFeatures: ["http", "fetch-event"] });
  writeFileSync("component.wasm", component);
  writeFileSync("inputs.json", JSON.stringify(Object.keys(metafile.inputs).map((path) => resolve(path))));
} catch (/** @type {any} */ error) {
  // esbuild has printed its own errors.
  if (!error.errors) console.error(error.message);
  process.exit(1);
}
