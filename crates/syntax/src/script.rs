//! One line of an EPICS startup script, split as the IOC shell splits it.

use crate::Diagnostic;

/// The command and its arguments; `<` is a word of its own. Inside quotes a backslash stays, for the command to read.
pub fn split(line: &str) -> Result<Vec<String>, Diagnostic> {
    let mut words = Vec::new();
    let (mut word, mut quote): (Option<String>, _) = (None, None);
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            _ if quote == Some(character) => quote = None,
            '\\' if quote.is_some() => word.get_or_insert_default().extend(['\\'].into_iter().chain(characters.next())),
            _ if quote.is_some() => word.get_or_insert_default().push(character),
            '\\' => word.get_or_insert_default().extend(characters.next()),
            '"' | '\'' => {
                quote = Some(character);
                word.get_or_insert_default();
            }
            '#' if word.is_none() => break,
            '<' | '>' => words.extend(word.take().into_iter().chain([character.into()])),
            ' ' | '\t' | '(' | ')' | ',' => words.extend(word.take()),
            ';' if word.is_none() && characters.as_str().trim().is_empty() => {}
            _ => word.get_or_insert_default().push(character),
        }
    }
    words.extend(word);
    match quote {
        Some(_) => Err(Diagnostic::error("this string has no closing quote").help("close it on its line")),
        None => Ok(words),
    }
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn both_call_styles_give_the_same_words() {
        for line in [r#"set("L0", 0, "\r\n", "") # end"#, r#"  set L0 0 '\r\n' """#, r#"set(L0,0,"\r\n","");"#] {
            assert_eq!(split(line).unwrap(), ["set", "L0", "0", r"\r\n", ""], "{line}");
        }
        assert_eq!(split("<envPaths").unwrap(), ["<", "envPaths"]);
        assert!(split("cd \"a").is_err());
    }
}
