// `host component build` installs this package; the type check needs only its shape.
declare module "@bytecodealliance/componentize-js" {
  export function componentize(settings: object): Promise<{ component: Uint8Array }>;
}
