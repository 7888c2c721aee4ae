//! The kinds of lease, and which of them may stand together.

/// What a lease allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// To add snapshots, from chunks that have been looked up.
    Shared,
    /// To add snapshots that take over parts of others unseen, which a prune may be deleting.
    Deriving,
    /// To remove snapshots: beside backups, but one at a time, or two policies could each remove
    /// what the other keeps.
    Forgetting,
    /// To put snapshots in the place of others. A prune's listing could miss both the old and the new.
    Editing,
    /// To delete packs, once the runs that may rely on them have ended.
    Pruning,
    /// To delete or replace anything.
    Exclusive,
}

impl Access {
    /// How its lease's name starts. To others, `Deriving` is `Shared` and `Forgetting` is `Editing`.
    pub(super) fn word(self) -> &'static str {
        match self {
            Self::Shared | Self::Deriving => "shared",
            Self::Forgetting | Self::Editing => "editing",
            Self::Pruning => "pruning",
            Self::Exclusive => "exclusive",
        }
    }

    /// A kind that we do not know is given the widest berth, as seqbak 1.1 gives it to `Pruning`.
    pub(super) fn from_word(word: &str) -> Self {
        let mut known = [Self::Shared, Self::Editing, Self::Pruning].into_iter();
        known.find(|access| access.word() == word).unwrap_or(Self::Exclusive)
    }

    /// Whether a run cannot start with this access while another has a lease that is `listed` so.
    pub(super) fn must_wait_for(self, listed: Self) -> bool {
        match self {
            _ if listed == Self::Exclusive => true,
            Self::Shared => false,
            Self::Deriving => listed == Self::Pruning,
            Self::Forgetting => listed == Self::Editing,
            Self::Editing | Self::Pruning => matches!(listed, Self::Editing | Self::Pruning),
            Self::Exclusive => true,
        }
    }

    pub(super) fn only_adds(self) -> bool {
        matches!(self, Self::Shared | Self::Deriving)
    }

    pub(super) fn is_for_upkeep(self) -> bool {
        matches!(self, Self::Pruning | Self::Exclusive)
    }
}
