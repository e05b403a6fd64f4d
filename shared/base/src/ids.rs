//! The id of each kind of object, as a type of its own.

macro_rules! id_types {
    ($($name:ident),+) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
        pub struct $name(pub i64);

        impl std::fmt::Display for $name {
            fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                self.0.fmt(out)
            }
        }
    )+};
}

id_types!(JobId, KeyId, RepoId, RepoGroupId, UserId, UserGroupId);

impl UserId {
    /// Stands for the server itself; no row has it.
    pub const SYSTEM: Self = Self(0);
    /// The user `default`, whose grants apply to everyone and who stands for anonymous callers.
    pub const DEFAULT: Self = Self(1);
}

impl RepoId {
    /// What a job on the whole root has in place of a repository.
    pub const ROOT: Self = Self(0);
}
