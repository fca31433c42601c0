/** A field of fstab(5) or proc_pid_mountinfo(5), which write a space as \040. */
export function unescapeField(field = ''): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)));
}
