//! Whether Kafka can be reached, allows what is needed, and would keep what it is given.

use keytrail_event::MAX_EVENT_BYTES;
use keytrail_kafka::{Cluster, Permission, ProbeError, Settings, TopicFacts, TopicState};

use super::report::Report;
use crate::config::Config;

const SAFE_REPLICAS: usize = 3;
/// For a record's key and headers, and the batch around it.
const RECORD_OVERHEAD_BYTES: usize = 1024;

/// `group` is the auditor's consumer group.
pub(super) fn check(report: &mut Report, config: &Config, group: Option<&str>, offline: bool) {
    let Some(settings) = &config.kafka else { return };
    if let Err(error) = keytrail_kafka::check_settings(settings) {
        return report.fail("kafka", error, "See [kafka.properties] in the file");
    }
    if offline {
        return report.skip("kafka", "its settings load, and the rest needs a connection");
    }
    let cluster = match keytrail_kafka::inspect(settings) {
        Ok(cluster) => cluster,
        Err(why) => {
            let mend =
                "Check `brokers`, the brokers' advertised listeners, and TLS and SASL in [kafka.properties]";
            return report.fail("kafka", format!("no broker answers at {}: {why}", settings.brokers), mend);
        }
    };
    report.ok("kafka", format!("{} answers; live brokers: {}", settings.brokers, cluster.brokers));
    if let Some(facts) = check_topic(report, &settings.topic, &cluster.trail) {
        check_retention(report, &settings.topic, facts, config.journal.retention.is_some());
    }
    // Nodes publish again whatever this one loses, so its retention is of no concern.
    if config.describes_a_node() {
        check_topic(report, &format!("{}.controls", settings.topic), &cluster.controls);
        check_node_acls(report, settings, &cluster);
    }
    let topic = &settings.topic;
    if matches!(cluster.trail, TopicState::Present(_)) {
        let harm = if config.describes_a_node() {
            "a node can miss that the topic has lost its events"
        } else {
            "the auditor reads nothing"
        };
        check_acl(report, settings, Permission::Read(topic), &format!("Read on the topic {topic}"), harm);
    }
    if let Some(group) = group {
        let acl = format!("Read on the group {group}");
        check_acl(report, settings, Permission::Group(group), &acl, "the auditor reads nothing");
    }
}

fn check_node_acls(report: &mut Report, settings: &Settings, cluster: &Cluster) {
    let trail = &settings.topic;
    let controls = format!("{trail}.controls");
    for (name, state) in [(trail, &cluster.trail), (&controls, &cluster.controls)] {
        if matches!(state, TopicState::Missing)
            && let Err(why) = keytrail_kafka::check_permission(settings, Permission::Create(name))
        {
            let fix =
                "Create it with cleanup.policy=delete and the longest retention that the cluster allows";
            report.fail("topic", format!("a node cannot create {name}: {why}"), fix);
        }
    }
    if matches!(cluster.controls, TopicState::Present(_)) {
        let acl = format!("Read on the topic {controls}");
        check_acl(
            report,
            settings,
            Permission::Read(&controls),
            &acl,
            "this node misses other nodes' blocks",
        );
        let acl = format!("Write on the topic {controls}");
        check_acl(report, settings, Permission::WriteControls, &acl, "other nodes miss this node's blocks");
    }
    report.skip("acl", format!("Write on the topic {trail} is not tried, as that would take a record"));
}

/// `harm` is what happens without the ACL.
fn check_acl(report: &mut Report, settings: &Settings, permission: Permission<'_>, acl: &str, harm: &str) {
    const CHECK: &str = "acl";
    match keytrail_kafka::check_permission(settings, permission) {
        Ok(()) => report.ok(CHECK, format!("this user has {acl}")),
        Err(ProbeError::Denied) => {
            report.fail(CHECK, format!("this user lacks {acl}, so {harm}"), "Add that ACL")
        }
        Err(why) => report.warn(CHECK, format!("{acl} could not be checked: {why}"), "Run the doctor again"),
    }
}

/// Gives the facts if the topic's settings are among them.
fn check_topic<'a>(report: &mut Report, name: &str, state: &'a TopicState) -> Option<&'a TopicFacts> {
    let facts = match state {
        TopicState::Present(facts) => facts,
        TopicState::Missing => {
            let mend =
                "A node creates it if it may; else create it with cleanup.policy=delete and retention.ms=-1";
            report.warn("topic", format!("{name} does not exist"), mend);
            return None;
        }
        TopicState::Unusable(why) => {
            report.fail(
                "topic",
                format!("{name} cannot be used: {why}"),
                "Check `topic`, and this user's ACLs",
            );
            return None;
        }
    };
    check_replication(report, name, facts);
    match facts.settings.get("cleanup.policy") {
        None => {
            let found = format!("the settings of {name} cannot be read, so compaction would go unnoticed");
            report.warn(
                "topic",
                found,
                "Allow this user DescribeConfigs on it; under OAUTHBEARER, check cleanup.policy yourself",
            );
            return None;
        }
        Some(policy) if policy.contains("compact") => {
            report.fail(
                "compaction",
                format!("{name} is compacted, which erases records"),
                "Set cleanup.policy=delete",
            );
        }
        Some(_) => report.ok("compaction", format!("{name} is not compacted")),
    }
    let needed = MAX_EVENT_BYTES + RECORD_OVERHEAD_BYTES;
    if let Some(bytes) = number::<usize>(facts, "max.message.bytes").filter(|&bytes| bytes < needed) {
        let found = format!("{name} takes {bytes} bytes at once, so one long event would hold up the rest");
        report.fail("topic", found, "Set max.message.bytes=1048588, Kafka's default");
    }
    Some(facts)
}

fn check_replication(report: &mut Report, name: &str, facts: &TopicFacts) {
    const CHECK: &str = "replication";
    let TopicFacts { partitions, leaderless, replicas, in_sync, .. } = *facts;
    let demanded = number::<usize>(facts, "min.insync.replicas");
    let found = format!("{name} has {in_sync} of {replicas} replicas in sync");
    let with_demand = format!("{found}, and min.insync.replicas is {}", demanded.unwrap_or(1));
    if leaderless > 0 {
        let found = format!("{leaderless} of the {partitions} partitions of {name} have no leader");
        report.fail(CHECK, found, "Bring their brokers back");
    } else if demanded.is_some_and(|demanded| demanded > in_sync) {
        report.fail(CHECK, with_demand, "Bring brokers back, add replicas, or lower that setting");
    } else if replicas < SAFE_REPLICAS {
        report.warn(CHECK, found, "Use 3 replicas and min.insync.replicas=2, so that a broker can be lost");
    } else if in_sync < replicas {
        report.warn(CHECK, found, "Bring the missing brokers back");
    } else if demanded.is_some_and(|demanded| demanded < 2 || demanded == replicas) {
        report.warn(
            CHECK,
            with_demand,
            "Set it to 2: with 1 an event can be lost, and with all no broker can",
        );
    } else {
        report.ok(CHECK, found);
    }
    if facts.settings.get("unclean.leader.election.enable").is_some_and(|value| value == "true") {
        let found = format!("{name} may elect a leader that lacks acknowledged events");
        report.warn(CHECK, found, "Set unclean.leader.election.enable=false");
    }
}

fn check_retention(report: &mut Report, name: &str, facts: &TopicFacts, is_journal_pruned: bool) {
    let limit = |key| number::<u64>(facts, key).map(|limit| format!("{key}={limit}"));
    let limits: Vec<_> = ["retention.ms", "retention.bytes"].into_iter().filter_map(limit).collect();
    if limits.is_empty() {
        return report.ok("retention", format!("{name} keeps events for ever"));
    }
    let also = if is_journal_pruned { ", and so does the journal" } else { "" };
    report.warn(
        "retention",
        format!("{name} drops old events ({}){also}", limits.join(", ")),
        "Set it to -1, or back up the auditor's store, which cannot then be rebuilt from the topic",
    );
}

fn number<T: std::str::FromStr>(facts: &TopicFacts, key: &str) -> Option<T> {
    facts.settings.get(key)?.parse().ok()
}
