//! What to use in the place of the commands and flags of restic's that seqbak lacks.

/// Some of restic's words, and our way.
struct Advice {
    /// The commands that they belong to; empty for any.
    commands: &'static str,
    words: &'static str,
    our_way: &'static str,
}

const fn advice(commands: &'static str, words: &'static str, our_way: &'static str) -> Advice {
    Advice { commands, words, our_way }
}

const NO_PASSWORD: &str =
    "`init --no-encryption` makes a repository without a password, which then needs no flag";

#[rustfmt::skip]
const ALL: &[Advice] = &[
    advice("", "migrate", "`seqbak upgrade` moves a repository to the newest format"),
    advice("", "recover", "`seqbak undo-forget` brings forgotten snapshots back, until a prune drops them"),
    advice("", "rebuild-index", "the index is a cache, and rebuilds itself"),
    advice("", "generate", "use `seqbak completions SHELL` or `seqbak man DIR`"),
    advice("", "features options", "there are no feature flags or extended options; `seqbak --help` has all settings"),
    advice("", "self-update", "install the newer package, or run `cargo install` again"),
    advice("", "-o --option", "use --sftp-command for ssh, AWS_* variables for S3, and RCLONE_* variables for rclone"),
    advice("", "--insecure-no-password --new-insecure-no-password --from-insecure-no-password", NO_PASSWORD),
    advice("", "--insecure-tls", "certificates are always checked; name the server's authority with --cacert"),
    advice("", "--tls-client-cert --http-user-agent", "reach such a server as rclone:remote:path, and set that in rclone"),
    advice("", "--key-hint --from-key-hint", "drop it, since all keys are tried"),
    advice("", "--pack-size", "drop it; packs have about 16 MiB"),
    advice("", "--no-extra-verify", "put it after `backup`; other commands always verify"),
    advice("backup", "-g --group-by", "the parent is this host's latest snapshot of the same paths; --parent names another"),
    advice("backup", "--with-atime", "drop it; access times are not kept"),
    advice("backup", "--use-fs-snapshot", "make the file system snapshot in a profile's `before`, and save it with --as-path"),
    advice("check", "--with-cache --check-unused", "drop it; `check` reads the store itself, and `prune --dry-run` shows what is unused"),
    advice("check", "-H --host --path --tag", "`check` covers all snapshots; --read-data-subset limits what it reads"),
    advice("copy", "--from-repository-file", "use --from-repo or SEQBAK_FROM_REPOSITORY"),
    advice("copy", "--repo2 --repository-file2 --password-file2 --password-command2 --key-hint2", "name the target with --repo, and the source with --from-repo"),
    advice("init", "--copy-chunker-params --from-repo --from-repository-file --from-password-file --from-password-command --repo2 --repository-file2 --password-file2 --password-command2 --key-hint2", "drop it; `copy` cuts the data again, so any two repositories will do"),
    advice("init", "--repository-version", "drop it; seqbak's own formats are chosen with --format"),
    advice("find", "-l --long --human-readable", "drop it; sizes and times are always shown"),
    advice("find", "-N --newest -O --oldest -R --reverse", "filter or sort what `find --json` prints, which has each `mtime`"),
    advice("find", "--blob --tree --pack --show-pack-id", "`seqbak check` names the files that a damaged pack affects"),
    advice("forget", "--unsafe-allow-remove-all", "name the snapshots by their ids, which `seqbak list snapshots` prints"),
    advice("forget prune", "--max-repack-size --repack-cacheable-only", "--max-unused sets how much is repacked"),
    advice("forget prune", "--repack-small --repack-smaller-than --repack-uncompressed", "drop it; `copy` to a new repository packs and compresses everything anew"),
    advice("prune", "--unsafe-recover-no-free-space", "`prune` works on a full disk; on a full bucket, add --without-lease"),
    advice("key", "--host --user", "drop it; keys record no host or user"),
    advice("key", "--new-password-file", "put it after `key add` or `key passwd`"),
    advice("ls", "--ncdu -s --sort --reverse", "`seqbak du` and `seqbak browse` sort by size"),
    advice("mount", "--no-default-permissions --owner-root", "a mount keeps the stored owners and modes; `restore` or `dump` gives you a copy of your own"),
    advice("mount", "--path-template --time-template --snapshot-template", "a mount has snapshots/<time>, ids/<id>, hosts/<host>, tags/<tag> and latest; narrow it with --host, --tag or --path"),
    advice("repair", "index --read-all-packs", "the index is a cache, and rebuilds itself"),
    advice("repair", "packs snapshots --forget -H --host --path --tag", "run `seqbak repair` alone, and then a backup; `rewrite` takes out a path that is lost for good"),
    advice("restore", "--include-xattr --exclude-xattr", "drop it; all attributes are restored, and those that cannot be set only give a warning"),
    advice("rewrite", "-i --include --iinclude --include-file --iinclude-file", "name what is to go with --exclude; a pattern that starts with ! keeps what it matches"),
    advice("rewrite", "--new-host --new-time", "`dump` the snapshot into `import --from-tar - --host HOST --time TIME`"),
    advice("rewrite", "-s --snapshot-summary", "drop it; every snapshot has its totals"),
    advice("stats", "--mode", "drop it; `stats` shows the files' size and the stored size at once, as `total_bytes` and `used_bytes` in JSON"),
    advice("unlock", "--remove-all", "drop it; a dead run's lock is cleared by the next one, and a live one is never removed"),
];

/// Our way for a word that seqbak does not know after `command`, if restic knows it.
pub fn our_way(command: &str, word: &str) -> Option<&'static str> {
    let has = |list: &str, wanted: &str| list.split(' ').any(|each| each == wanted);
    let fits = |advice: &&Advice| {
        has(advice.words, word) && (advice.commands.is_empty() || has(advice.commands, command))
    };
    ALL.iter().find(fits).map(|advice| advice.our_way)
}
