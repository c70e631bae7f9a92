//! The encodings of transport arguments: `k=v;k=v`, `name:k=v;...`, JSON, and `ARGS:`.
//!
//! No error repeats its input, since a value may be a cert and errors are logged.

use serde_json::Value;

use super::NAME;

/// Arguments in the order given. A key may repeat.
pub type Pairs = Vec<(String, String)>;

/// The most text that any parser here takes.
pub const MAX_TEXT: usize = 64 * 1024;
const MAX_PAIRS: usize = 256;

/// Why arguments could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ArgsError {
    /// Past a limit.
    #[error("there are more than {MAX_PAIRS} items or {MAX_TEXT} bytes")]
    TooLarge,
    /// An item of a list is malformed. Holds its number, from 1, and the fault.
    #[error("item {0} {1}")]
    Item(usize, &'static str),
    /// Not a JSON object.
    #[error("not a JSON object ({0})")]
    Json(String),
    /// A JSON value has no form as text.
    #[error("a JSON value is not a string, a number or a boolean")]
    JsonValue,
    /// A JSON object has a name twice, and a parser would keep only the last.
    #[error("a JSON name is given twice; keep one")]
    JsonTwice,
    /// Options stand under a slip for this transport's name, and would be skipped as another's.
    #[error("there is no transport {0:?}; did you mean {NAME}?")]
    Name(String),
}

/// Parses a client's `k=v;k=v`. Parents differ in what they escape, so a backslash makes any byte
/// literal, and a value may hold a bare `=`.
pub fn parse_pairs(text: &[u8]) -> Result<Pairs, ArgsError> {
    parse_items(text, |item| pair(item).map(Some))
}

/// Parses a Shadowsocks plugin's `k;k=v`. A key alone has an empty value. People type this list, so
/// space around a key or value, and an empty item, are skipped.
pub fn parse_plugin_options(text: &[u8]) -> Result<Pairs, ArgsError> {
    parse_items(text, |item| {
        let (key, value) = match split(item.trim_ascii(), b'=') {
            ([], None) => return Ok(None),
            (_, None) => (unescape(item)?, String::new()),
            _ => pair(item.trim_ascii_start())?,
        };
        Ok(Some((key.trim().into(), value.trim().into())))
    })
}

/// Parses `name:k=v;name:k=v` or, after a leading `{`, JSON. Keeps this transport's items.
pub fn parse_server_options(text: &str) -> Result<Pairs, ArgsError> {
    let text = text.trim();
    if text.starts_with('{') {
        return parse_json(text.as_bytes());
    }
    parse_items(text.as_bytes(), |item| match split(item, b':') {
        (name @ [_, ..], Some(rest)) if split(name, b'=').1.is_none() => {
            let pair = pair(rest)?;
            let ours = is_ours(&unescape(name)?).or(Err(
                "misspells the transport's name; write schlep:KEY=VALUE",
            ))?;
            Ok(ours.then_some(pair))
        }
        _ => Err("does not start with a transport's name; write schlep:KEY=VALUE"),
    })
}

/// Parses a client's `-options`, which may also leave the transport's name out.
pub fn parse_client_options(text: &str) -> Result<Pairs, ArgsError> {
    let text = text.trim();
    let (first_key, _) = split(text.as_bytes(), b'=');
    if text.starts_with('{') || first_key.contains(&b':') {
        parse_server_options(text)
    } else {
        parse_pairs(text.as_bytes())
    }
}

/// Parses `{"k":v}` or `{"name":{"k":v}}`. Numbers and booleans become their text.
pub fn parse_json(text: &[u8]) -> Result<Pairs, ArgsError> {
    if text.len() > MAX_TEXT {
        return Err(ArgsError::TooLarge);
    }
    let object = match serde_json::from_slice(text) {
        Ok(Value::Object(object)) => object,
        Ok(_) => return Err(ArgsError::Json("it must start with '{'".into())),
        Err(error) => return Err(ArgsError::Json(error.to_string())),
    };
    if count_names(text) != count_names(Value::Object(object.clone()).to_string().as_bytes()) {
        return Err(ArgsError::JsonTwice);
    }
    let nested = object.values().all(Value::is_object);
    let mut members = Vec::new();
    for (name, value) in object {
        match value {
            Value::Object(inner) if nested && is_ours(&name)? => members.extend(inner),
            _ if nested => {}
            value => members.push((name, value)),
        }
    }
    if members.len() > MAX_PAIRS {
        return Err(ArgsError::TooLarge);
    }
    let text_of = |(key, value)| match value {
        Value::String(text) => Ok((key, text)),
        Value::Number(_) | Value::Bool(_) => Ok((key, value.to_string())),
        _ => Err(ArgsError::JsonValue),
    };
    members.into_iter().map(text_of).collect()
}

/// Whether `name` is this transport's, in any case. PT 2.x programs write it with a capital.
pub(super) fn is_ours(name: &str) -> Result<bool, ArgsError> {
    match strsim::osa_distance(&name.trim().to_ascii_lowercase(), NAME) {
        0 => Ok(true),
        1 => Err(ArgsError::Name(name.into())),
        _ => Ok(false),
    }
}

/// The colons outside the strings of valid JSON.
fn count_names(mut json: &[u8]) -> usize {
    let mut count = 0;
    loop {
        let (outside, string) = split(json, b'"');
        count += outside.iter().filter(|byte| **byte == b':').count();
        match string.and_then(|string| split(string, b'"').1) {
            Some(rest) => json = rest,
            None => return count,
        }
    }
}

/// Writes the `k=v,k=v` that follows `ARGS:`.
pub fn encode_smethod(pairs: &[(String, String)]) -> String {
    let escape = |text: &str| {
        text.replace('\\', r"\\")
            .replace('=', r"\=")
            .replace(',', r"\,")
    };
    let encode = |(key, value): &(String, String)| format!("{}={}", escape(key), escape(value));
    pairs.iter().map(encode).collect::<Vec<_>>().join(",")
}

type Fault = &'static str;

fn parse_items(
    text: &[u8],
    parse: impl Fn(&[u8]) -> Result<Option<(String, String)>, Fault>,
) -> Result<Pairs, ArgsError> {
    let mut pairs = Pairs::new();
    let mut rest = (!text.is_empty()).then_some(text);
    let mut number = 0;
    while let Some(items) = rest {
        number += 1;
        if number > MAX_PAIRS || items.len() > MAX_TEXT {
            return Err(ArgsError::TooLarge);
        }
        let item;
        (item, rest) = split(items, b';');
        pairs.extend(parse(item).map_err(|fault| ArgsError::Item(number, fault))?);
    }
    Ok(pairs)
}

fn pair(item: &[u8]) -> Result<(String, String), Fault> {
    match split(item, b'=') {
        ([], _) => Err("has no key; write KEY=VALUE"),
        (_, None) => Err("has no '='; write KEY=VALUE"),
        (key, Some(value)) => Ok((unescape(key)?, unescape(value)?)),
    }
}

/// Splits at the first `separator` that no backslash escapes.
fn split(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    let mut escaped = false;
    for (index, &byte) in text.iter().enumerate() {
        if byte == separator && !escaped {
            return (&text[..index], Some(&text[index + 1..]));
        }
        escaped = byte == b'\\' && !escaped;
    }
    (text, None)
}

fn unescape(text: &[u8]) -> Result<String, Fault> {
    let mut plain = Vec::with_capacity(text.len());
    let mut bytes = text.iter();
    while let Some(byte) = bytes.next() {
        plain.push(match byte {
            b'\\' => *bytes.next().ok_or("ends in a lone backslash")?,
            _ => *byte,
        });
    }
    String::from_utf8(plain).map_err(|_| "is not UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flat(pairs: Result<Pairs, ArgsError>) -> String {
        let pairs = pairs.unwrap().into_iter();
        pairs.map(|(k, v)| format!("<{k}|{v}>")).collect()
    }

    #[test]
    fn every_parent_s_escaping_gives_the_same_pairs() {
        for text in [r"k=a=b\;c\\;e=;k=é,", r"k=a\=b\;c\\;e=;\k=é,"] {
            let pairs = parse_pairs(text.as_bytes());
            assert_eq!(flat(pairs), r"<k|a=b;c\><e|><k|é,>");
        }
    }

    #[test]
    fn plugin_s_options_may_lack_a_value() {
        let pairs = parse_plugin_options(br"server; state = a\;b\=c\\ ;;");
        assert_eq!(flat(pairs), r"<server|><state|a;b=c\>");
        assert!(parse_plugin_options(b"=v").is_err() && parse_plugin_options(b"k\\").is_err());
    }

    #[test]
    fn malformed_lists_are_refused() {
        for text in [&b"k"[..], b"=v", b"k=v;", b";", b"k=v\\", b"k=\xff"] {
            assert!(parse_pairs(text).is_err(), "{text:?}");
        }
        for text in [
            "k=v",
            "k=a:b=c",
            ":k=v",
            "schlep:k",
            "other:=v",
            "schlep:k=v;",
            "shlep:k=v",
            r#"{"schelp":{"k":1}}"#,
            r#"{"schlep":{"k":1,"k":2}}"#,
        ] {
            assert!(parse_server_options(text).is_err(), "{text:?}");
        }
        let many = vec!["k=v"; MAX_PAIRS + 1].join(";");
        assert_eq!(parse_pairs(many.as_bytes()), Err(ArgsError::TooLarge));
    }

    #[test]
    fn only_this_transport_s_options_are_kept() {
        for text in [
            r"schlep:a=1;other:b=2;schlep:u=x\://y",
            r#"{"other":{"b":[2]},"schlep":{"a":1,"u":"x://y"}}"#,
            r"Schlep:a=1;SCHLEP:u=x\://y",
            r#"{"Schlep":{"a":1},"schlep":{"u":"x://y"}}"#,
            r#" {"a":"1","u":"x://y"}"#,
        ] {
            assert_eq!(flat(parse_server_options(text)), "<a|1><u|x://y>");
            assert_eq!(flat(parse_client_options(text)), "<a|1><u|x://y>");
        }
        assert_eq!(flat(parse_client_options("a=1;u=x://y")), "<a|1><u|x://y>");
    }

    #[test]
    fn deep_json_is_refused_without_exhausting_the_stack() {
        let deep = r#"{"a":"#.repeat(10_000);
        let result = parse_json(deep.as_bytes());
        assert!(matches!(result, Err(ArgsError::Json(_))));
    }

    #[test]
    fn smethod_arguments_escape_their_separators() {
        let pairs = [("a".into(), r"1=2,\".into()), ("b".into(), "3".into())];
        assert_eq!(encode_smethod(&pairs), r"a=1\=2\,\\,b=3");
    }
}
