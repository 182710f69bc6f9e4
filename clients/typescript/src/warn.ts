/** Node prints it, and `process.on("warning")` gets it with the name `GecWarning`. */
export function warn(message: string): void {
  process.emitWarning(message, "GecWarning");
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
