//! Reads the command that a client asked for. No shell ever sees it.

use repoyard_base::{Error, Result};

#[derive(Debug, PartialEq)]
pub enum Program {
    GitFetch,
    GitPush,
    Hg,
    /// With its operation.
    LfsAuthenticate(&'static str),
}

/// The program, and the repository's path without slashes around it.
pub fn parse(command: &str) -> Result<(Program, String)> {
    let words = shlex::split(command).unwrap_or_default();
    let mut words: Vec<_> = words.iter().map(String::as_str).collect();
    // Clients can be told where the program lies on the server.
    if let Some(program) = words.first_mut() {
        *program = program.rsplit('/').next().unwrap_or_default();
    }
    let refuse = |reason: &str| Err(Error::Forbidden(reason.to_owned()));
    let (program, path) = match words[..] {
        ["git-upload-pack", path] | ["git", "upload-pack", path] => (Program::GitFetch, path),
        ["git-receive-pack", path] | ["git", "receive-pack", path] => (Program::GitPush, path),
        // Older clients add an object's hash.
        ["git-lfs-authenticate", path, "download", ..] => (Program::LfsAuthenticate("download"), path),
        ["git-lfs-authenticate", path, "upload", ..] => (Program::LfsAuthenticate("upload"), path),
        // Hidden changesets stay hidden.
        ["hg", "-R", path, "serve", "--stdio"] | ["hg", "-R", path, "serve", "--stdio", "--hidden"] => {
            (Program::Hg, path)
        }
        ["hg", "init", ..] => return refuse("Create the repository in the browser or with create_repo, and then push"),
        ["git-upload-archive", ..] => return refuse("Archives are served over HTTP only"),
        [] if command.trim().is_empty() => return refuse("Your key works. There is no shell here; use git or hg"),
        _ => return refuse("Only cloning, pulling and pushing with git or hg work here"),
    };
    Ok((program, path.trim_start_matches('/').trim_start_matches("~/").trim_matches('/').to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_are_a_shells() {
        let path = |command| parse(command).unwrap().1;
        assert_eq!(path(r"git-upload-pack '/a b/it'\''s'\!''"), "a b/it's!");
        assert_eq!(path(r#"hg -R "//a b/ü/" serve --stdio"#), "a b/ü");
        assert_eq!(path("/usr/bin/git-receive-pack '~x/r'"), "~x/r");
    }

    #[test]
    fn nothing_else_is_a_command() {
        for command in ["", "sh", "git-upload-pack 'a'; id", "git-upload-pack 'a", "hg -R a serve --stdio --debugger"] {
            assert!(parse(command).is_err(), "{command}");
        }
    }
}
