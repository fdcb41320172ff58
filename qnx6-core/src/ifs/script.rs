//! Turns the binary boot script back into the words of a build file.

use crate::Escaped;

/// The size, the type and a spare byte.
const ITEM_HEADER: usize = 4;
const SESSION: u8 = 0x02;
const PRIORITY_IS_SET: u8 = 0x04;
const BACKGROUND: u8 = 0x20;

/// One line for each item. All text from the image is escaped.
pub(super) fn lines(mut script: &[u8]) -> Vec<String> {
    let mut lines = Vec::new();
    while let [low, high, kind, ..] = *script {
        // The size is little-endian in every image.
        let size = usize::from(u16::from_le_bytes([low, high]));
        if size == 0 {
            break;
        }
        let item = script
            .split_at_checked(size)
            .and_then(|(item, rest)| Some((line(kind, item.get(ITEM_HEADER..)?)?, rest)));
        let Some((line, rest)) = item else {
            lines.push(format!("# the last {} bytes are not a script", script.len()));
            break;
        };
        lines.push(line);
        script = rest;
    }
    lines
}

fn words(bytes: &[u8]) -> impl Iterator<Item = String> {
    bytes.split(|&byte| byte == 0).map(|word| {
        let text = Escaped::new(word).to_string();
        if text.contains(' ') || text.is_empty() { format!("\"{text}\"") } else { text }
    })
}

fn line(kind: u8, body: &[u8]) -> Option<String> {
    let first = |bytes, count| words(bytes).take(count).collect::<Vec<_>>().join(" ");
    Some(match (kind, body) {
        (0, [_cpu, flags, _, _, _policy, priority, arguments, variables, text @ ..]) => {
            let mut text = words(text);
            let program = text.next()?;
            // The first argument is the program's own name.
            let arguments: Vec<String> = text.by_ref().take((*arguments).into()).collect();
            let mut parts = Vec::from_iter((flags & SESSION != 0).then(|| "[+session]".to_owned()));
            parts.extend((flags & PRIORITY_IS_SET != 0).then(|| format!("[pri={priority}]")));
            parts.extend(
                text.take((*variables).into())
                    .chain([program])
                    .chain(arguments.into_iter().skip(1)),
            );
            parts.extend((flags & BACKGROUND != 0).then(|| "&".to_owned()));
            parts.join(" ")
        }
        (1 | 2, [low, high, path @ ..]) => {
            let tenths = u16::from_le_bytes([*low, *high]);
            let command = if kind == 1 { "waitfor" } else { "reopen" };
            format!("{command} {} {}.{}", first(path, 1), tenths / 10, tenths % 10)
        }
        (3, message) => {
            let message = crate::bytes::until_nul(message);
            format!("display_msg {}", first(message.strip_suffix(b"\n").unwrap_or(message), 1))
        }
        (4, paths) => format!("procmgr_symlink {}", first(paths, 2)),
        (5, [_parent, budget, _, _, _id, name @ ..]) => {
            format!("sched_aps {} {budget}", first(name, 1))
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    fn item(kind: u8, body: &[u8]) -> Vec<u8> {
        [&[body.len() as u8 + 4, 0, kind, 0], body].concat()
    }

    #[test]
    fn each_kind_of_item_is_a_line_of_escaped_text() {
        let script = [
            item(3, b"Hi \x1b[2J\n\0"),
            item(0, b"\0\x20\0\0\0\0\x02\x01devc-ser\0devc-ser\0-e\0PATH=/bin\0"),
            item(1, b"\x32\0/dev/ser1\0"),
            item(4, b"../../proc/boot/libc.so\0/usr/lib/ldqnx.so.2\0"),
            vec![99, 0, 0, 0],
        ];
        assert_eq!(
            super::lines(&script.concat()),
            [
                r#"display_msg "Hi \x1b[2J""#,
                "PATH=/bin devc-ser -e &",
                "waitfor /dev/ser1 5.0",
                "procmgr_symlink ../../proc/boot/libc.so /usr/lib/ldqnx.so.2",
                "# the last 4 bytes are not a script",
            ]
        );
    }
}
