// The npm packages that run, cut down to what this kind of machine loads, and their licences.
import { existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { copy, filesIn, inProject, manifest, readJson } from '../project.js';

const KOFFI_BINARY = `@koromix/koffi-linux-${process.arch}`;
const RUNS = /\.([cm]?js|json|node)$/;
const FOR_OTHERS = /(^|\/)(browser|react-native|musl_\w+|cnoke\.cjs)(\/|$)/;
const LICENCE = /^(licen[cs]e|copying|notice)/i;

const sourceOf = (name) => inProject(`node_modules/${name}`);
const manifestOf = (name) => readJson(join(sourceOf(name), 'package.json'));

function withDependencies(name) {
  return [name, ...Object.keys(manifestOf(name).dependencies ?? {}).flatMap(withDependencies)];
}

/** The published binary comes first, since one that was compiled here may need a later glibc. */
function fuseNativeAddon() {
  const places = [`prebuilds/linux-${process.arch}/node.napi.node`, 'build/Release/fuse.node'];
  return places.find((place) => existsSync(join(sourceOf('fuse-native'), place)));
}

/** Returns the names of all packages of which something is now below `tree`. */
export function copyModules(tree) {
  if (!existsSync(sourceOf(KOFFI_BINARY))) {
    throw new Error(`${KOFFI_BINARY} is not installed; run npm ci without --omit=optional`);
  }
  const copyFiles = (name, paths) => {
    for (const path of paths) copy(join(sourceOf(name), path), join(tree, 'node_modules', name, path));
  };
  const addon = fuseNativeAddon();
  const required = Object.keys(manifest.dependencies).flatMap(withDependencies);
  const names = [...new Set([...required, KOFFI_BINARY, ...(addon ? ['node-gyp-build'] : [])])];
  for (const name of names) {
    const paths = filesIn(sourceOf(name)).filter((path) => RUNS.test(path) && !FOR_OTHERS.test(path));
    copyFiles(name, paths);
  }
  if (addon === undefined) {
    console.error('package: fuse-native is not installed, so these packages lack driver=fuse-native');
    return names;
  }
  // src/fuse/native loads the addon alone, which uses the system's libfuse and has napi-macros compiled in.
  copyFiles('fuse-native', ['package.json', addon]);
  return [...names, 'fuse-native', 'napi-macros'];
}

/** For a package that names the MIT licence and has no copy of it. */
function mitLicence({ name, license, author }) {
  if (license !== 'MIT') throw new Error(`${name} has no licence file; add its text to ${import.meta.url}`);
  const ours = readFileSync(inProject('LICENSE'), 'utf8');
  return ours.replace(/^Copyright .*/m, () => `Copyright (c) ${author.name ?? author}`);
}

/** A package's own licence, and those of the code that it vendors. */
export function licencesOf(name) {
  const about = manifestOf(name);
  const paths = filesIn(sourceOf(name)).filter((path) => LICENCE.test(basename(path)));
  const title = `${name} ${about.version}`;
  if (paths.length === 0) return [{ title, id: about.license, text: mitLicence(about) }];
  return paths.map((path) => ({
    title: `${title}: ${path}`,
    id: about.license,
    text: readFileSync(join(sourceOf(name), path), 'utf8'),
  }));
}
