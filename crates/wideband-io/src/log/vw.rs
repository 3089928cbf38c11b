//! Vowpal Wabbit's text format for bandits with action-dependent features (`--cb_adf`).

use super::Candidates;
use crate::Description;
use crate::error::{Fallible, Placed, quote, require};
use crate::lines::Lines;
use crate::table::context::Length;
use wideband::{Action, Decision, Features, Result};

/// What `Features` puts between a namespace and a name, so that the text and JSON forms of an event hash alike.
const IN_NAMESPACE: char = '\u{1f}';

/// Whether a line is in this format, and not a row of a table whose cells are separated by `|`.
pub(crate) fn is_vw(line: &str) -> bool {
    let Some((head, _)) = line.split_once('|') else { return false };
    let is_label = |word: &str| word.split(':').nth(1).is_some_and(|cost| cost.parse::<f64>().is_ok());
    let plain = !head.contains([',', ';', '"']);
    let first = head.split_whitespace().next();
    plain && first.map_or(line.contains(' ') || line.len() == 1, |word| word == "shared" || is_label(word))
}

struct Event {
    decision: Decision,
    shared: Features,
    candidates: Candidates,
}

pub(super) fn read_event(
    lines: &mut Lines,
    length: &mut Length,
    action_dim: usize,
) -> Result<Option<Placed<Decision>>> {
    let Some(mut line) = lines.next_filled()? else { return Ok(None) };
    let start = line.place();
    let mut event =
        Event { decision: Decision::default(), shared: length.features(), candidates: Candidates::new(action_dim) };
    loop {
        if let Err(cause) = event.add(&line.text, &mut lines.description) {
            while lines.next()?.is_some_and(|line| !line.is_blank()) {}
            return Ok(Some((line.place(), Err(cause))));
        }
        match lines.next()? {
            Some(next) if !next.is_blank() => line = next,
            _ => return Ok(Some((start, event.finish(length)))),
        }
    }
}

impl Event {
    fn add(&mut self, line: &str, description: &mut Description) -> Fallible<()> {
        let (head, namespaces) = match line.split_once('|') {
            Some(parts) => parts,
            None if line.trim() == "shared" => ("shared ", ""),
            None => return Err("the line has no |".into()),
        };
        let mut words: Vec<&str> = head.split_whitespace().collect();
        let touches = !head.ends_with(char::is_whitespace);
        if let Some(tag) = words.pop_if(|last| touches || last.starts_with('\''))
            && words.is_empty()
            && (tag == "shared" || tag.matches(':').count() == 2)
        {
            description.warn("a label that touches the | is a tag, as in Vowpal Wabbit; put a space before the |");
        }
        match words[..] {
            ["shared"] => {
                require!(self.candidates.len() == 0, "a shared line must start its event; is a blank line missing?");
                return add_features(namespaces, &mut self.shared);
            }
            [label] => self.add_label(label)?,
            [] => {}
            _ => return Err(format!("{} is not a label of the form action:cost:probability", quote(head.trim()))),
        }
        let mut features = Features::new(self.candidates.dim);
        add_features(namespaces, &mut features)?;
        self.candidates.push(features)
    }

    fn add_label(&mut self, label: &str) -> Fallible<()> {
        let parts: Vec<&str> = label.splitn(4, ':').collect();
        require!((2..=3).contains(&parts.len()), "{} is not a label of the form action:cost:probability", quote(label));
        require!(self.decision.actions.is_empty(), "the event has a second label; a blank line must end each event");
        self.decision.actions.push(Action::Int(self.candidates.len() as i64));
        self.decision.rewards.push(Some(0.0 - number("cost", parts[1])?));
        self.decision.probabilities.extend(parts.get(2).map(|text| number("probability", text)).transpose()?);
        Ok(())
    }

    fn finish(self, length: &mut Length) -> Fallible<Decision> {
        let Self { mut decision, shared, candidates } = self;
        decision.candidates = Some(candidates.finish()?);
        decision.context = length.finish(shared)?;
        Ok(decision)
    }
}

fn number(what: &str, text: &str) -> Fallible<f64> {
    text.parse()
        .ok()
        .filter(|value: &f64| value.is_finite())
        .ok_or_else(|| format!("the {what} {} is not a finite number", quote(text)))
}

fn add_features(namespaces: &str, features: &mut Features) -> Fallible<()> {
    let mut name = String::new();
    for section in namespaces.split('|') {
        let (head, words) = section.split_once(char::is_whitespace).unwrap_or((section, ""));
        let (namespace, scale) = match head.split_once(':') {
            Some((namespace, scale)) => (namespace.to_lowercase(), number("namespace weight", scale)?),
            None => (head.to_lowercase(), 1.0),
        };
        let mut position = 0;
        for word in words.split_whitespace() {
            let (key, value) = word.split_once(':').unwrap_or((word, "1"));
            name.clear();
            name.push_str(&namespace);
            if key.is_empty() {
                name.push_str(&format!("[{position}]"));
                position += 1;
            } else {
                name.extend((!namespace.is_empty()).then_some(IN_NAMESPACE));
                name.extend(key.chars().flat_map(char::to_lowercase));
            }
            match value.parse::<f64>() {
                Ok(value) => {
                    require!(value.is_finite(), "the feature {} is NaN or infinite", quote(word));
                    features.number(&name, scale * value)
                }
                Err(_) => features.number(&format!("{name}{IN_NAMESPACE}{value}"), scale),
            };
        }
    }
    Ok(())
}
