//! The causal graph, drawn as trees that a printer can break between any two boxes.

use std::collections::VecDeque;
use std::io;

use super::{Page, moment};
use crate::report::story::{Kind, Node};

/// A branch that is nested deeper goes on in a tree of its own.
const DEPTH: usize = 5;
/// More trees than this are folded.
const UNFOLDED: usize = 10;

/// The first node of a tree, and the entry that it follows from if it continues another.
type Trees = VecDeque<(usize, Option<u64>)>;

pub fn write(page: &mut Page<'_>) -> io::Result<()> {
    let graph = &page.story.graph;
    if graph.roots.is_empty() {
        return page.none("session that names a cause, and no revocation or recovery");
    }
    page.put(
        "<p>An arrow leads from a session to one that it caused, or from a revocation through each \
         step of its recovery. Sessions with no such link are left out.</p>\n",
        &[],
    )?;
    let (mut trees, mut drawn): (Trees, _) =
        (graph.roots.iter().map(|root| (*root, None)).collect(), 0);
    while let Some((root, cause)) = trees.pop_front() {
        if drawn == UNFOLDED {
            page.put("<details class=\"rest\"><summary>The rest</summary>", &[])?;
        }
        cause.map_or(Ok(()), |entry| {
            page.put("<p class=\"note\">Continued from entry {}:</p>", &[&entry])
        })?;
        page.put("<div class=\"tree\">", &[])?;
        run(page, root, 0, &mut trees)?;
        page.put("</div>\n", &[])?;
        drawn += 1;
    }
    page.put(if drawn > UNFOLDED { "</details>\n" } else { "" }, &[])?;
    page.more(graph.more)
}

/// Draws a node and its sole effects in one column, up to the first that has several.
fn run(page: &mut Page<'_>, first: usize, depth: usize, trees: &mut Trees) -> io::Result<()> {
    let nodes = &page.story.graph.nodes;
    let mut next = nodes.get(first);
    while let Some(node) = next.take() {
        draw(page, node)?;
        match node.effects.as_slice() {
            [] => {}
            [only] => next = nodes.get(*only),
            several if depth == DEPTH => {
                page.put("<p class=\"note\">Continued below.</p>", &[])?;
                trees.extend(several.iter().map(|effect| (*effect, Some(node.row.entry))));
            }
            several => {
                page.put("<ul>", &[])?;
                for effect in several {
                    page.put("<li>", &[])?;
                    run(page, *effect, depth + 1, trees)?;
                }
                page.put("</ul>", &[])?;
            }
        }
    }
    Ok(())
}

fn draw(page: &mut Page<'_>, Node { kind, row, .. }: &Node) -> io::Result<()> {
    let class = match kind {
        Kind::Session => "work",
        Kind::Incident => "incident",
        Kind::Authority => "authority",
    };
    page.put("<p class=\"node {}\">", &[&class])?;
    if let Some(number) = row.session {
        page.session_link(number)?;
        page.put(": ", &[])?;
    }
    page.put("{} <small>{}, entry {}</small></p>\n", &[&row.what, &moment(row.at), &row.entry])
}
