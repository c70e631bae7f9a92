//! A [`Shape`] from options, and back.

use std::sync::Arc;

use super::pairs::Pairs;
use super::{OptionError, values};
use crate::shape::{Adaptive, Constant, Pace, Pages, Profile, Shape};

pub(super) const KEYS: &[&str] = &[
    "shape",
    "size",
    "interval",
    "up-size",
    "up-interval",
    "down-size",
    "down-interval",
    "epoch",
    "rate",
    "top-rate",
    "model",
];

/// The shape that `pairs` name, if they name one.
pub(super) fn take(pairs: &mut Pairs) -> Result<Option<Shape>, OptionError> {
    let names = ["random", "constant", "adaptive", "pages", "mimic", "off"];
    let name = pairs.read(
        "shape",
        "random, constant, adaptive, pages, mimic or off",
        |value| names.into_iter().find(|name| *name == value),
    )?;
    let shape = match name {
        None => None,
        Some("constant") => Some(Shape::Constant(constant(pairs)?)),
        Some("adaptive") => Some(Shape::Adaptive(adaptive(pairs)?)),
        Some("pages") => Some(Shape::Pages(pages(pairs)?)),
        Some("mimic") => Some(Shape::Mimic(Arc::new(mimic(pairs)?))),
        Some("off") => Some(Shape::Off),
        Some(_) => Some(Shape::Random),
    };
    // Ignoring a stray `size=` would leave its author believing in a protection that is off.
    if let Some(stray) = KEYS.iter().find(|key| pairs.has(key)) {
        let (stray, owner) = match *stray {
            "epoch" => ("option epoch", "adaptive"),
            "rate" => ("option rate (unlike max-rate)", "pages"),
            "top-rate" => ("option top-rate (unlike max-rate)", "pages"),
            "model" => ("a profile or model", "mimic"),
            stray => (&*format!("option {stray}"), "constant"),
        };
        return Err(OptionError::Conflict(format!(
            "{stray} works only with shape={owner}; set that shape or remove it"
        )));
    }
    Ok(shape)
}

fn constant(pairs: &mut Pairs) -> Result<Constant, OptionError> {
    let both = pace(pairs, "size", "interval", Pace::default())?;
    let up = pace(pairs, "up-size", "up-interval", both)?;
    Ok(Constant {
        up,
        down: pace(pairs, "down-size", "down-interval", both)?,
    })
}

fn pace(
    pairs: &mut Pairs,
    size: &'static str,
    interval: &'static str,
    base: Pace,
) -> Result<Pace, OptionError> {
    let sized = pairs.read(size, "a number of bytes from 1 to 65535", |value| {
        Pace::new(values::bytes(value)?.try_into().ok()?, base.interval())
    })?;
    let sized = sized.unwrap_or(base);
    let timed = pairs.read(interval, "a time with its unit, from 1ms to 10s", |value| {
        Pace::new(sized.size(), values::duration(value)?)
    })?;
    Ok(timed.unwrap_or(sized))
}

fn adaptive(pairs: &mut Pairs) -> Result<Adaptive, OptionError> {
    let adaptive = pairs.read(
        "epoch",
        "a time with its unit, from 250ms to 60s",
        |value| Adaptive::new(values::duration(value)?),
    )?;
    Ok(adaptive.unwrap_or_default())
}

fn pages(pairs: &mut Pairs) -> Result<Pages, OptionError> {
    let mut read = |key| {
        pairs.read(key, "bytes per second, from 40k to 10M", |value| {
            values::rate(value).filter(|rate| Pages::RATES.contains(rate))
        })
    };
    let (rate, top_rate, usual) = (read("rate")?, read("top-rate")?, Pages::default());
    // A default gives way to the setting that was made.
    let rate = rate.unwrap_or(usual.rate().min(top_rate.unwrap_or(u64::MAX)));
    Pages::new(rate, top_rate.unwrap_or(usual.top_rate().max(rate))).ok_or_else(|| {
        OptionError::Conflict("option rate is above top-rate; lower it, or raise top-rate".into())
    })
}

fn mimic(pairs: &mut Pairs) -> Result<Profile, OptionError> {
    let model = pairs.take("model").ok_or_else(|| {
        OptionError::Conflict(
            "shape=mimic needs profile=FILE on a bridge (make one with `schlep shape learn`, \
             without --openings), or \
             model=... in a Bridge line (copy the whole line)"
                .into(),
        )
    })?;
    Profile::from_model(model)
        .map_err(|error| OptionError::Conflict(format!("bad value for option model: {error}")))
}

/// The options that name `shape`. Every setting is spelled out, so that a Bridge line keeps its
/// meaning if a default changes.
pub fn shape_pairs(shape: &Shape) -> Vec<(String, String)> {
    let mut pairs = vec![("shape".to_owned(), shape.name().to_owned())];
    match shape {
        Shape::Constant(Constant { up, down }) => {
            let paces: &[_] = if up == down {
                &[("", up)]
            } else {
                &[("up-", up), ("down-", down)]
            };
            for (way, pace) in paces {
                pairs.push((format!("{way}size"), pace.size().to_string()));
                pairs.push((
                    format!("{way}interval"),
                    values::duration_text(pace.interval()),
                ));
            }
        }
        Shape::Adaptive(adaptive) => {
            pairs.push(("epoch".into(), values::duration_text(adaptive.epoch())));
        }
        Shape::Pages(pages) => {
            pairs.push(("rate".into(), pages.rate().to_string()));
            pairs.push(("top-rate".into(), pages.top_rate().to_string()));
        }
        Shape::Mimic(profile) => pairs.push(("model".into(), profile.to_model())),
        Shape::Random | Shape::Off => {}
    }
    pairs
}
