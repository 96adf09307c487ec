import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["**/airlock-sdk/", "target/", "host/crates/authoring/embedded/"] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals["shared-node-browser"] },
    rules: { "no-redeclare": ["error", { builtinGlobals: false }] },
  },
];
