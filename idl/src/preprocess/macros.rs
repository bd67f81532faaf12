//! `#define`, and the expansion of macros.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use crate::lex::{Kind, Token, lex, spell};
use crate::source::{Mistake, Span};

/// How deep macro calls may nest in each other's arguments. Each level is a recursive call.
const MAX_NESTING: usize = 64;

pub(super) struct Macros {
    defined: HashMap<Rc<str>, Rc<Macro>>,
    /// The macros whose replacement is being rescanned, and which therefore do not expand.
    expanding: HashSet<Rc<str>>,
    /// How many more tokens the unit may produce.
    budget: usize,
}

struct Macro {
    /// Each name with its position.
    parameters: Option<HashMap<Rc<str>, usize>>,
    variadic: bool,
    body: Vec<Token>,
}

#[derive(Clone)]
enum Item {
    Token(Token),
    /// The name of a macro inside its own replacement, which never expands again.
    Spent(Token),
    /// The end of this macro's replacement.
    End(Rc<str>),
}

impl Item {
    fn token(&self) -> Option<&Token> {
        match self {
            Self::Token(token) | Self::Spent(token) => Some(token),
            Self::End(_) => None,
        }
    }
}

/// The macro that a directive names.
pub(super) fn name<'a>(directive: &Token, rest: &'a [Token]) -> Result<&'a Token, Mistake> {
    let missing = || directive.span.mistake(format!("#{} needs a name", directive.text));
    rest.first().filter(|name| name.kind == Kind::Word).ok_or_else(missing)
}

impl Macros {
    pub(super) fn new(budget: usize) -> Self {
        Self { defined: HashMap::new(), expanding: HashSet::new(), budget }
    }

    pub(super) fn is_defined(&self, name: &Token) -> bool {
        self.defined.contains_key(&name.text)
    }

    pub(super) fn undefine(&mut self, name: &Token) {
        self.defined.remove(&name.text);
    }

    pub(super) fn define(&mut self, directive: &Token, rest: &[Token]) -> Result<(), Mistake> {
        let name = name(directive, rest)?;
        let mut definition = Macro { parameters: None, variadic: false, body: rest[1..].to_vec() };
        if rest.get(1).is_some_and(|open| open.is("(") && !open.spaced) {
            let wrong = || name.span.mistake("a macro's parameters are distinct names in (...)");
            let close = rest.iter().position(|token| token.is(")")).ok_or_else(wrong)?;
            let parameters = definition.parameters.insert(HashMap::new());
            for parameter in rest[2..close].split(|token| token.is(",")).filter(|_| close > 2) {
                let (name, variadic) = match parameter {
                    [dots] if dots.is("...") => ("__VA_ARGS__".into(), true),
                    [name, dots] if dots.is("...") => (name.text.clone(), true),
                    [name] if name.kind == Kind::Word => (name.text.clone(), false),
                    _ => return Err(wrong()),
                };
                definition.variadic = variadic;
                if parameters.insert(name, parameters.len()).is_some() {
                    return Err(wrong());
                }
            }
            definition.body = rest[close + 1..].to_vec();
        }
        self.defined.insert(name.text.clone(), Rc::new(definition));
        Ok(())
    }

    /// Counts work against the budget, which macros and repeated includes could multiply.
    pub(super) fn charge(&mut self, tokens: usize, span: Span) -> Result<(), Mistake> {
        let cause = "macros and includes produce more tokens than limits.macro_expansion";
        self.budget = self.budget.checked_sub(tokens).ok_or_else(|| span.mistake(cause))?;
        Ok(())
    }

    pub(super) fn expand(&mut self, tokens: Vec<Token>) -> Result<Vec<Token>, Mistake> {
        let items = self.rescan(tokens.into_iter().map(Item::Token).collect(), 0)?;
        Ok(items.iter().filter_map(Item::token).cloned().collect())
    }

    fn rescan(&mut self, mut pending: Vec<Item>, depth: usize) -> Result<Vec<Item>, Mistake> {
        pending.reverse();
        let mut done = Vec::new();
        while let Some(item) = self.next(&mut pending)? {
            let (Item::Token(name), Some(definition)) = (&item, self.definition(&item)) else {
                done.push(item);
                continue;
            };
            let arguments = match &definition.parameters {
                None => Vec::new(),
                Some(_) if self.take_parenthesis(&mut pending)? => {
                    self.arguments(name, &definition, &mut pending)?
                }
                Some(_) => {
                    done.push(item);
                    continue;
                }
            };
            let replacement = self.substitute(name, &definition, &arguments, depth)?;
            self.expanding.insert(name.text.clone());
            pending.push(Item::End(name.text.clone()));
            pending.extend(replacement.into_iter().rev());
        }
        Ok(done)
    }

    fn definition(&self, item: &Item) -> Option<Rc<Macro>> {
        self.defined.get(&item.token()?.text).cloned()
    }

    /// The next token, past the ends of any replacements.
    fn next(&mut self, pending: &mut Vec<Item>) -> Result<Option<Item>, Mistake> {
        loop {
            match pending.pop() {
                Some(Item::End(name)) => self.expanding.remove(&name),
                Some(Item::Token(token)) => {
                    self.charge(1 + token.text.len() / 32, token.span)?;
                    let spent = self.expanding.contains(&token.text);
                    return Ok(Some(if spent { Item::Spent(token) } else { Item::Token(token) }));
                }
                other => return Ok(other),
            };
        }
    }

    fn take_parenthesis(&mut self, pending: &mut Vec<Item>) -> Result<bool, Mistake> {
        match self.next(pending)? {
            Some(Item::Token(open)) if open.is("(") => return Ok(true),
            other => pending.extend(other),
        }
        Ok(false)
    }

    fn arguments(
        &mut self,
        name: &Token,
        definition: &Macro,
        pending: &mut Vec<Item>,
    ) -> Result<Vec<Vec<Item>>, Mistake> {
        let wanted = definition.parameters.as_ref().map_or(0, HashMap::len);
        let (mut arguments, mut current, mut depth) = (Vec::new(), Vec::new(), 0);
        loop {
            let unclosed = || name.span.mistake(format!("the call of `{}` lacks a `)`", name.text));
            let item = self.next(pending)?.ok_or_else(unclosed)?;
            let takes_the_rest = definition.variadic && arguments.len() + 1 == wanted;
            match item.token().map_or("", |token| &token.text) {
                ")" if depth == 0 => break,
                "," if depth == 0 && !takes_the_rest => {
                    arguments.push(std::mem::take(&mut current));
                    continue;
                }
                "(" => depth += 1,
                ")" => depth -= 1,
                _ => {}
            }
            current.push(item);
        }
        if wanted > 0 || !current.is_empty() {
            arguments.push(current);
        }
        if definition.variadic && arguments.len() + 1 == wanted {
            arguments.push(Vec::new());
        }
        if arguments.len() != wanted {
            let given = arguments.len();
            let cause = format!("`{}` takes {wanted} arguments, not {given}", name.text);
            return Err(name.span.mistake(cause));
        }
        Ok(arguments)
    }

    /// The body with the arguments put in. Its own tokens take the place of the call.
    fn substitute(
        &mut self,
        call: &Token,
        definition: &Macro,
        arguments: &[Vec<Item>],
        depth: usize,
    ) -> Result<Vec<Item>, Mistake> {
        if depth > MAX_NESTING {
            return Err(call.span.mistake("macro calls nest more than 64 deep"));
        }
        let argument =
            |token: &Token| Some(&arguments[*definition.parameters.as_ref()?.get(&token.text)?]);
        let mut replacement = Vec::new();
        // Where the operand before a `##` began, and whether a `##` has just been read.
        let (mut left_start, mut pasting) = (0, false);
        let mut body = definition.body.iter().peekable();
        while let Some(token) = body.next() {
            if token.is("##") {
                pasting = true;
                continue;
            }
            let quoted = body.next_if(|next| token.is("#") && argument(next).is_some());
            let pasted = pasting || body.peek().is_some_and(|next| next.is("##"));
            let mut items = match (quoted.and_then(argument), argument(token)) {
                (Some(items), _) => vec![Item::Token(call.with(Kind::String, &quote(items)))],
                (_, Some(items)) if pasted => items.clone(),
                (_, Some(items)) => self.rescan(items.clone(), depth + 1)?,
                _ => vec![Item::Token(Token { span: call.span, ..token.clone() })],
            };
            let bytes: usize = items.iter().filter_map(Item::token).map(|t| t.text.len()).sum();
            self.charge(1 + items.len() + bytes / 32, call.span)?;
            if !std::mem::take(&mut pasting) {
                left_start = replacement.len();
            } else if replacement.len() > left_start && !items.is_empty() {
                let pair = replacement.pop().into_iter().chain([items.remove(0)]);
                replacement.extend(self.paste(call, pair)?);
            }
            replacement.extend(items);
        }
        Ok(replacement)
    }

    fn paste(
        &mut self,
        call: &Token,
        pair: impl Iterator<Item = Item>,
    ) -> Result<Vec<Item>, Mistake> {
        let text: String = pair.filter_map(|item| Some(item.token()?.text.to_string())).collect();
        self.charge(text.len(), call.span)?;
        let tokens = lex(0, &text).map_err(|_| call.span.mistake("`##` makes a comment here"))?;
        Ok(tokens.iter().map(|token| Item::Token(call.with(token.kind, &token.text))).collect())
    }
}

fn quote(argument: &[Item]) -> String {
    let tokens: Vec<Token> = argument.iter().filter_map(Item::token).cloned().collect();
    format!("\"{}\"", spell(&tokens).replace('\\', "\\\\").replace('"', "\\\""))
}
