//! Takes off the escapes and tags of web pages, links, mail and configuration files. No Bridge line
//! holds any of them, so no meaning is lost.

const BLOCK_TAGS: &str = "br p div li ul ol tr td pre body html textarea blockquote h1 h2 h3";
const INLINE_TAGS: &str = "a b i u em strong span code tt kbd wbr font";
const ENTITIES: [(&str, char); 8] = [
    ("nbsp", ' '),
    ("quot", '"'),
    ("apos", '\''),
    ("amp", '&'),
    ("lt", '<'),
    ("gt", '>'),
    ("equals", '='),
    ("shy", '\u{ad}'),
];

/// What an escape at the start of a text stands for, and the text after it.
type Escape<'a> = Option<(Option<char>, &'a str)>;

pub(super) fn strip(text: &str) -> String {
    // A cert starts with `A`, and an IPv6 zone is the only honest use of `%`.
    let (mail, link) = (text.contains("cert=3D"), text.contains("cert%3"));
    let link = link || text.contains("schlep%20");
    let (mut plain, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(c) = rest.chars().next() {
        let after = &rest[c.len_utf8()..];
        let escape = match c {
            '\\' => backslash(after),
            '&' => entity(after),
            '<' => tag(after),
            '=' if mail => match after.trim_start_matches('\r').strip_prefix('\n') {
                Some(joined) => Some((None, joined)),
                None => code(after, 2),
            },
            '%' if link => code(after, 2),
            '+' if link => Some((Some(' '), after)),
            _ => None,
        };
        let meant;
        (meant, rest) = escape.unwrap_or((Some(c), after));
        plain.extend(meant);
    }
    plain
}

fn code(text: &str, digits: usize) -> Escape<'_> {
    let (digits, rest) = text.split_at_checked(digits)?;
    Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?), rest))
}

/// As in JSON. Markdown and a torrc put one before a character that is to stay what it is.
fn backslash(text: &str) -> Escape<'_> {
    match text.split_at_checked(1) {
        Some(("n", rest)) => Some((Some('\n'), rest)),
        Some(("r", rest)) => Some((Some(' '), rest)),
        Some(("t", rest)) => Some((Some('\t'), rest)),
        Some(("u", rest)) => code(rest, 4),
        _ => Some((None, text)),
    }
}

fn entity(text: &str) -> Escape<'_> {
    let name = &text[..text.bytes().take(9).position(|byte| byte == b';')?];
    let meant = match name.strip_prefix('#') {
        Some(number) => char::from_u32(match number.strip_prefix(['x', 'X']) {
            Some(hex) => u32::from_str_radix(hex, 16).ok()?,
            None => number.parse().ok()?,
        }),
        None => Some(ENTITIES.iter().find(|(known, _)| *known == name)?.1),
    };
    Some((meant, &text[name.len() + 1..]))
}

fn tag(text: &str) -> Escape<'_> {
    let (inside, rest) = text.split_at(text.find(['<', '>'])?);
    let name = inside.trim_start_matches('/').split([' ', '/']).next()?;
    let among = |tags: &str| tags.split(' ').any(|tag| tag.eq_ignore_ascii_case(name));
    let meant = among(BLOCK_TAGS).then_some('\n');
    let known = (meant.is_some() || among(INLINE_TAGS)) && !inside.contains("cert=");
    Some((meant, rest.strip_prefix('>').filter(|_| known)?))
}
