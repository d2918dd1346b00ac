//! The `name(first, second)` of a record's link.

/// `$0`, the protocol's name, then `$1` and the rest. Nothing where a file is checked without its records.
#[derive(Clone, Copy)]
pub struct Arguments<'a>(pub Option<&'a [String]>);

impl<'a> Arguments<'a> {
    pub fn get(self, number: usize) -> Result<Option<&'a str>, String> {
        let find = |known: &'a [String]| {
            known.get(number).map(String::as_str).ok_or_else(|| format!("the link gives no argument `${number}`"))
        };
        self.0.map(find).transpose()
    }
}

/// The name in lower case, then the arguments.
pub fn split(call: &str) -> Vec<String> {
    let Some((name, list)) = call.split_once('(') else { return vec![call.trim().to_ascii_lowercase()] };
    let mut parts = vec![name.trim().to_ascii_lowercase()];
    let (mut characters, mut current, mut depth) = (list.strip_suffix(')').unwrap_or(list).chars(), String::new(), 0);
    while let Some(character) = characters.next() {
        match character {
            ',' if depth == 0 => parts.push(trimmed(&std::mem::take(&mut current))),
            // A doubled backslash stays doubled, for the protocol's string to make one of it.
            '\\' => match characters.next() {
                Some('\\') => current.push_str("\\\\"),
                other => current.extend(other),
            },
            _ => {
                depth += i32::from(character == '(') - i32::from(character == ')');
                current.push(character);
            }
        }
    }
    parts.push(trimmed(&current));
    parts
}

/// One space on each side is layout; any more belong to the argument.
fn trimmed(argument: &str) -> String {
    let argument = argument.strip_prefix(' ').unwrap_or(argument);
    argument.strip_suffix(' ').unwrap_or(argument).to_owned()
}
