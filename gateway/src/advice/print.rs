//! Findings as TOML.

use std::collections::BTreeMap;
use std::time::Duration;

use orbgate_idl::Direction;

use super::judge::{Finding, Objection, Verdict};
use super::timeline::has_changed;
use super::{Said, Sighting};
use crate::rules::{InterfaceId, Rules};

const WIDTH: usize = 100;
const CAVEAT: &str = "Equal replies do not prove an operation free of side effects: one that counts, \
    bills or audits its calls looks just like a read. Nor do these calls show all that a write can \
    change. Check each rule against what you know of the server, and run it with `shadow = true` first.";

/// What the operations of one rule have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Settings<'a> {
    interface: &'a str,
    ignore: Vec<String>,
    invalidates: Vec<String>,
}

pub(super) fn advice(
    rules: &Rules,
    sightings: &[&Sighting],
    all: &[Finding<'_>],
    shadow: bool,
) -> String {
    let (Some(first), Some(last)) = (sightings.first(), sightings.last()) else {
        return comment(
            "No call has been seen that lacks a rule, since the start or the last change of rules.",
        );
    };
    let span = time(last.start.since(first.start));
    let mut out = comment(&format!(
        "From the last {} calls that went to an origin, over {span}.",
        sightings.len()
    ));
    let reads: Vec<_> =
        all.iter().filter(|it| it.verdict == Verdict::Read && !it.is_fixed).collect();
    let gains = all.iter().any(|it| it.verdict == Verdict::Read);
    let is_proposed = |it: &&Finding<'_>| gains && !it.is_fixed && it.verdict != Verdict::Unnamed;
    out += &comment(&match &reads[..] {
        [] => "They show no further operation that could be cached.".to_owned(),
        reads => expectation(reads, sightings),
    });
    out += &format!("#\n{}", comment(CAVEAT));

    let mut proposed: BTreeMap<Settings<'_>, Vec<&Finding<'_>>> = BTreeMap::new();
    for finding in all.iter().filter(is_proposed) {
        proposed.entry(settings(rules, finding)).or_default().push(finding);
    }
    for (settings, findings) in &mut proposed {
        findings.sort_by_key(|finding| finding.verdict);
        out.push('\n');
        findings.iter().for_each(|finding| out += &comment(&evidence(finding, all)));
        out += &rule(settings, findings, shadow);
    }
    let left =
        |it: &&Finding<'_>| !is_proposed(it) && (!it.is_fixed || it.verdict == Verdict::Unnamed);
    let left: String = all.iter().filter(left).map(|it| comment(&evidence(it, all))).collect();
    if !left.is_empty() {
        out += &format!(
            "\n{}{left}",
            comment("With no rule, each of these calls ends all strong entries of its origin:")
        );
    }
    out
}

fn expectation(reads: &[&Finding<'_>], sightings: &[&Sighting]) -> String {
    let calls: usize = reads.iter().map(|it| it.calls.len()).sum();
    let (hits, saved) =
        reads.iter().fold((0, 0.0), |sum, it| (sum.0 + it.hits.0, sum.1 + it.hits.1));
    let waited: f64 = sightings.iter().map(|call| f64::from(call.seconds)).sum();
    format!(
        "Expected hit ratio: {} of the reads below, which is {} of all these calls.\n\
         Expected time saved: {} of the {} that their clients have waited.",
        percent(hits, calls),
        percent(hits, sightings.len()),
        time(Duration::from_secs_f64(saved)),
        time(Duration::from_secs_f64(waited)),
    )
}

/// A write is taken to change all objects among its arguments, since that costs only hits.
fn settings<'a>(rules: &'a Rules, finding: &Finding<'_>) -> Settings<'a> {
    let mut settings = Settings { interface: "", ignore: Vec::new(), invalidates: Vec::new() };
    let Some(handling) = finding.handling else { return settings };
    settings.interface = handling.interface.map_or("", |id| &rules.interface(id).name);
    let (plan, parameters) = (&handling.plan, &handling.plan.operation().parameters);
    if finding.verdict == Verdict::Read {
        settings.ignore = finding.ignored.iter().map(|at| parameters[*at].name.clone()).collect();
    }
    if finding.verdict == Verdict::Write {
        let sent = parameters.iter().enumerate().filter(|(_, it)| it.direction != Direction::Out);
        let named = sent.filter(|(at, _)| plan.parameter_may_hold_references(*at));
        let far = finding.reaches.iter().map(|id| &rules.interface(InterfaceId(*id)).name);
        settings.invalidates = named.map(|(_, it)| format!("arg:{}", it.name)).collect();
        settings.invalidates.extend(far.map(|name| format!("interface:{name}")));
    }
    settings
}

fn rule(settings: &Settings<'_>, findings: &[&Finding<'_>], shadow: bool) -> String {
    let names = |verdict| -> Vec<String> {
        let those = findings.iter().filter(|it| it.verdict == verdict);
        those.filter_map(|it| Some(it.handling?.plan.operation().name.clone())).collect()
    };
    let mut rule = format!("[[rule]]\ninterface = {:?}\n", settings.interface);
    for (key, list) in [
        ("reads", &names(Verdict::Read)),
        ("writes", &names(Verdict::Write)),
        ("passes", &names(Verdict::Pass)),
        ("ignore", &settings.ignore),
        ("invalidates", &settings.invalidates),
    ] {
        rule += &if list.is_empty() { String::new() } else { format!("{key} = {list:?}\n") };
    }
    let has_reads = findings.iter().any(|it| it.verdict == Verdict::Read);
    rule + if shadow && has_reads { "shadow = true\n" } else { "" }
}

fn evidence(finding: &Finding<'_>, all: &[Finding<'_>]) -> String {
    let (repeats, changes) = (finding.pairs.len(), finding.changes().count());
    let head = format!("{}: {}.", name(finding), count(finding.calls.len(), "call"));
    let why = match finding.objection {
        _ if finding.handling.is_none() => {
            "Give the gateway their IDL to get advice on them.".to_owned()
        }
        _ if finding.is_fixed => {
            "They match no `when` of its rules, or do not fit its IDL.".to_owned()
        }
        None => return format!("{head} {}", evidence_of_read(finding, all)),
        Some(Objection::ReturnsNothing) => "No read: it returns nothing.".to_owned(),
        Some(Objection::Iterators) => {
            "No read: it hands out iterators, or belongs to one.".to_owned()
        }
        Some(Objection::SoundsLikeChanging) => "No read: its name speaks of a change.".to_owned(),
        Some(Objection::Private) => {
            "No read: they carry a service context or a principal; see `vary_contexts`.".to_owned()
        }
        Some(Objection::SeldomRepeated) => {
            format!("No read so far: only {}.", count(repeats, "repeat"))
        }
        Some(Objection::KeepsChanging) => {
            format!("No read: its reply keeps changing, in {changes} of {repeats} repeats.")
        }
        Some(Objection::ChangesAlone(alone)) => format!(
            "No read: its reply has changed in {alone} of {repeats} repeats with no call to explain \
             it. Equal replies were up to {} apart. If an old one will do, try consistency = \"ttl\".",
            longest_equal(finding)
        ),
        Some(Objection::Changes(other)) => {
            format!("No read: it seems to change {}.", name(&all[other]))
        }
        Some(Objection::SeldomHits) => {
            format!("No read: only {} would hit.", percent(finding.hits.0, finding.calls.len()))
        }
    };
    let is_pass = finding.verdict == Verdict::Pass;
    format!("{head} {why}{}", if is_pass { " No reply has changed after it alone." } else { "" })
}

fn evidence_of_read(finding: &Finding<'_>, all: &[Finding<'_>]) -> String {
    let (calls, repeats) = (finding.calls.len(), finding.pairs.len());
    let mut text = format!(
        "{} repeat an earlier one, and {} of those got an equal reply, for up to {}.",
        percent(repeats, calls),
        percent(repeats - finding.changes().count(), repeats),
        longest_equal(finding),
    );
    let mut causes: Vec<_> = finding.causes.iter().collect();
    causes.sort_by_key(|(_, times)| std::cmp::Reverse(**times));
    let causes = causes.iter().map(|(cause, times)| format!("{} ({times})", name(&all[**cause])));
    if !finding.causes.is_empty() {
        text += &format!(" Changes came after {}.", Vec::from_iter(causes).join(", "));
    }
    for parameter in finding.handling.iter().flat_map(|handling| {
        finding.ignored.iter().map(|at| &handling.plan.operation().parameters[*at].name)
    }) {
        text += &format!(
            " `{parameter}` seems only to tell callers apart: all have got the same replies."
        );
    }
    if let Some(other) = finding.precedes {
        text += &format!(
            " CHECK that it does not change {}: each change of that has come after it.",
            name(&all[other])
        );
    }
    if finding.causes.is_empty() && finding.hits.0 * 10 < repeats * 9 {
        text += " Writes on its object end its entries all the same.";
    }
    let private = finding.calls.iter().filter(|call| call.said == Said::Private).count();
    if private > 0 {
        text += &format!(
            " {private} carry a service context or a principal, and would bypass the cache."
        );
    }
    let saved = time(Duration::from_secs_f64(finding.hits.1));
    text + &format!(" {} would hit, and save {saved}.", percent(finding.hits.0, calls))
}

/// The longest time for which one question has kept its reply.
fn longest_equal(finding: &Finding<'_>) -> String {
    let (mut since, mut longest) = (foldhash::HashMap::default(), Duration::ZERO);
    for pair @ [first, second] in &finding.pairs {
        let start = since.remove(&std::ptr::from_ref(*first)).unwrap_or(first.start);
        if !has_changed(pair) {
            since.insert(std::ptr::from_ref(*second), start);
            longest = longest.max(second.start.since(start));
        }
    }
    time(longest)
}

fn name<'a>(finding: &Finding<'a>) -> &'a str {
    finding.handling.map_or("Operations that the IDL lacks", |handling| &handling.name)
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn percent(part: usize, whole: usize) -> String {
    format!("{:.1}%", part as f64 * 100.0 / whole.max(1) as f64)
}

fn time(time: Duration) -> String {
    crate::watch::seconds(time.as_secs_f64())
}

/// Each line of `text`, wrapped. What follows the first part of a line is indented.
fn comment(text: &str) -> String {
    let mut out = String::new();
    for paragraph in text.lines() {
        let mut line = "#".to_owned();
        for word in paragraph.split_whitespace() {
            if line.len() + word.len() >= WIDTH {
                out += &(std::mem::replace(&mut line, "#  ".to_owned()) + "\n");
            }
            line = line + " " + word;
        }
        out += &(line + "\n");
    }
    out
}
