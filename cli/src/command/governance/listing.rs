//! What `gec list` can show: where each kind is in the log, and its columns.

use gec_operator::listing::Listing;
use gec_records::event::EventType;
use gec_records::request::Collection;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    /// The log itself
    Entries,
    Sessions,
    /// Session Audit Records
    Sars,
    Alerts,
    /// Authority Lifecycle Events
    Ales,
    /// Why policies exist, and why humans decided as they did
    Rationales,
    Principals,
    /// Each change of an agent's groups
    Groups,
    Types,
    Objects,
    Prohibitions,
    Clearances,
    Clusters,
    /// Each change of the settings. The last is in force
    Settings,
}

impl Kind {
    pub fn listing(self) -> Listing {
        use EventType::*;
        let all = |collection| Listing {
            collection,
            event_type: None,
            columns: &[],
            sequels: &[],
            is_signed: false,
        };
        let of = |event_type, columns, sequels| Listing {
            event_type: Some(event_type),
            columns,
            sequels,
            ..all(Collection::Entries)
        };
        match self {
            Self::Entries => all(Collection::Entries),
            Self::Ales => all(Collection::Ales),
            Self::Rationales => all(Collection::Rationale),
            Self::Sars => Listing {
                columns: &["session_id", "agent_id", "close_reason", "governance_decision"],
                is_signed: true,
                ..all(Collection::Sars)
            },
            Self::Sessions => of(
                SessionOpened,
                &["session_id", "session_sequence_number", "agent_id", "so_type_id"],
                &[(SessionClosing, "closed")],
            ),
            Self::Alerts => Listing {
                is_signed: true,
                ..of(
                    AlertFired,
                    &["alert_id", "alert_severity", "alert_trigger", "detail"],
                    &[(AlertAcknowledged, "acknowledged")],
                )
            },
            Self::Principals => of(
                PrincipalRegistered,
                &["principal_id", "principal_type"],
                &[(PrincipalRemoved, "removed")],
            ),
            Self::Types => of(
                ObjectTypeRegistered,
                &["so_type_id", "designation_chain"],
                &[(ObjectTypeRetired, "retired")],
            ),
            Self::Groups => {
                of(GroupsChanged, &["agent_id", "groups"], &[(GroupsChanged, "replaced")])
            }
            Self::Objects => of(
                ObjectCreated,
                &["so_id", "so_type_id", "created_by"],
                &[(ObjectArchived, "archived")],
            ),
            Self::Prohibitions => of(
                ProhibitionRegistered,
                &["prohibition_id", "tier", "prohibition_class", "action_pattern", "jurisdiction"],
                &[(ProhibitionCertified, "certified"), (ProhibitionWithdrawn, "withdrawn")],
            ),
            Self::Clearances => {
                of(ClearanceGranted, &["pcr_id", "prohibition_id", "agent_id", "expiry"], &[])
            }
            Self::Clusters => of(
                ClusterCreated,
                &["cluster_id", "orchestrator_session_id", "aggregation_rule", "budget"],
                &[],
            ),
            Self::Settings => of(
                Configured,
                &[
                    "sar_retention_days",
                    "reauthorization_threshold",
                    "conflict_resolution",
                    "primary_jurisdiction",
                ],
                &[],
            ),
        }
    }
}
