//! A recursive-descent parser for `select`, bounded in depth and in terms.

use super::lexer::{Lexeme, TextChar, tokenize};
use super::{Column, Condition, Name, Position, Select, SqlError, SqlErrorKind};
use crate::ir::{Pattern, Token};

const MOST_NESTING: usize = 32;
const MOST_TERMS: usize = 256;

/// Words that cannot be the alias of a relation.
const CLAUSES: [&str; 4] = ["where", "order", "limit", "offset"];

/// Valid SQL that is refused by name rather than as a syntax error.
const UNSUPPORTED: [(&[&str], &str); 8] = [
    (&["join", "inner", "left", "right", "full", "cross", "natural"], "Joins"),
    (&["group", "having"], "Groups"),
    (&["union", "intersect", "except"], "Set operations"),
    (&["<", ">", "<=", ">=", "between"], "Comparisons of order"),
    (&["select", "exists"], "Subqueries"),
    (&["+", "/", "||", "case"], "Expressions"),
    (&["as", "escape", "into"], "AS, ESCAPE and INTO clauses"),
    (
        &["insert", "update", "delete", "create", "drop", "alter", "with"],
        "Statements other than SELECT",
    ),
];

/// One result for each statement. The last needs no semicolon.
pub(crate) fn parse_block(block: &str) -> Vec<Result<Select, SqlError>> {
    let tokens = tokenize(block);
    let is_end = |token: &(Lexeme, Position)| token.0 == Lexeme::Symbol(";");
    let statements = tokens.split_inclusive(is_end).filter_map(|statement| {
        let last = statement.last()?;
        let tokens = &statement[..statement.len() - usize::from(is_end(last))];
        (!tokens.is_empty()).then(|| Parser { tokens, end: last.1, terms: 0 }.select())
    });
    statements.collect()
}

struct Parser<'a> {
    tokens: &'a [(Lexeme, Position)],
    end: Position,
    terms: usize,
}

type Parsed<T> = Result<T, SqlError>;

impl Parser<'_> {
    fn position(&self) -> Position {
        self.tokens.first().map_or(self.end, |(_, at)| *at)
    }

    fn advance(&mut self) {
        self.tokens = self.tokens.get(1..).unwrap_or_default();
    }

    fn is_at(&self, expected: &str) -> bool {
        match self.tokens.first() {
            Some((Lexeme::Word(word), _)) => word.eq_ignore_ascii_case(expected),
            Some((Lexeme::Symbol(symbol), _)) => *symbol == expected,
            _ => false,
        }
    }

    fn accept(&mut self, expected: &str) -> bool {
        let found = self.is_at(expected);
        if found {
            self.advance();
        }
        found
    }

    fn expect(&mut self, expected: &str) -> Parsed<()> {
        if self.accept(expected) {
            Ok(())
        } else {
            Err(self.unexpected(&format!("\"{expected}\"")))
        }
    }

    fn unsupported(&self, what: &str) -> SqlError {
        SqlError::semantic(format!("{what} are not supported"), self.position())
    }

    fn unsupported_here(&self) -> Option<SqlError> {
        let found = UNSUPPORTED.iter().find(|(words, _)| words.iter().any(|word| self.is_at(word)));
        found.map(|(_, what)| self.unsupported(what))
    }

    fn unexpected(&self, expected: &str) -> SqlError {
        let problem = match self.tokens.first().map(|(lexeme, _)| lexeme) {
            Some(Lexeme::Invalid(problem)) => problem.clone(),
            Some(Lexeme::Word(word)) => format!("expected {expected}, found \"{word}\""),
            Some(Lexeme::Symbol(symbol)) => format!("expected {expected}, found \"{symbol}\""),
            Some(Lexeme::Text(_)) => format!("expected {expected}, found a string"),
            None => format!("expected {expected} before the end of the query"),
        };
        let message = format!("Syntax error: {problem}");
        let syntax = SqlError { kind: SqlErrorKind::Syntax, message, at: self.position() };
        self.unsupported_here().unwrap_or(syntax)
    }

    fn separated<T>(&mut self, by: &str, item: impl Fn(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.accept(by) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn select(mut self) -> Parsed<Select> {
        self.expect("select")?;
        let distinct = !self.accept("all") && self.accept("distinct");
        let columns =
            if self.accept("*") { Vec::new() } else { self.separated(",", Self::column)? };
        self.expect("from")?;
        let relation = self.name("a relation")?;
        let alias = self.alias()?;
        if self.is_at(",") {
            return Err(self.unsupported("Joins"));
        }
        let condition = self.accept("where").then(|| self.disjunction(0)).transpose()?;
        let mut order = Vec::new();
        if self.accept("order") {
            self.expect("by")?;
            order =
                self.separated(",", |p| Ok((p.column()?, !p.accept("asc") && p.accept("desc"))))?;
        }
        let limit = self.accept("limit").then(|| self.count()).transpose()?;
        let offset = self.accept("offset").then(|| self.count()).transpose()?.unwrap_or(0);
        if !self.tokens.is_empty() {
            return Err(self.unexpected("\";\""));
        }
        Ok(Select { distinct, columns, relation, alias, condition, order, limit, offset })
    }

    /// A word counts as an alias only if a clause or nothing follows, so that a misspelt `where` is the error.
    fn alias(&mut self) -> Parsed<Option<Name>> {
        let at_clause = |p: &Parser<'_>| {
            CLAUSES.iter().any(|word| p.is_at(word))
                || p.is_at(",")
                || p.unsupported_here().is_some()
        };
        let after = Parser { tokens: self.tokens.get(1..).unwrap_or_default(), ..*self };
        let bare = !at_clause(self) && (at_clause(&after) || self.tokens.len() == 1);
        (self.accept("as") || bare).then(|| self.name("an alias")).transpose()
    }

    fn name(&mut self, expected: &str) -> Parsed<Name> {
        let reserved = ["from", "where", "select"].iter().any(|word| self.is_at(word));
        let (Some((Lexeme::Word(text), at)), false) = (self.tokens.first(), reserved) else {
            return Err(self.unexpected(expected));
        };
        self.advance();
        Ok(Name { text: text.clone(), at: *at })
    }

    fn column(&mut self) -> Parsed<Column> {
        let name = self.name("an attribute")?;
        if self.is_at("(") {
            return Err(SqlError::semantic(
                "Functions and subqueries are not supported".into(),
                name.at,
            ));
        }
        if self.accept(".") {
            if self.is_at("*") {
                return Err(self.unsupported("Qualified stars"));
            }
            return Ok(Column { qualifier: Some(name), name: self.name("an attribute")? });
        }
        Ok(Column { qualifier: None, name })
    }

    fn count(&mut self) -> Parsed<usize> {
        let count = match self.tokens.first() {
            Some((Lexeme::Word(word), _)) => word.parse().ok(),
            _ => None,
        };
        let count = count.ok_or_else(|| self.unexpected("a number"))?;
        self.advance();
        Ok(count)
    }

    fn disjunction(&mut self, depth: usize) -> Parsed<Condition> {
        let conjunction =
            |p: &mut Self| p.separated("and", |p| p.factor(depth)).map(Condition::And);
        self.separated("or", conjunction).map(Condition::Or)
    }

    fn factor(&mut self, depth: usize) -> Parsed<Condition> {
        if depth > MOST_NESTING {
            return Err(self.unsupported(&format!("Conditions nested over {MOST_NESTING} deep")));
        }
        if self.accept("not") {
            return Ok(Condition::Not(Box::new(self.factor(depth + 1)?)));
        }
        if self.accept("(") {
            let inner = self.disjunction(depth + 1)?;
            return self.expect(")").map(|()| inner);
        }
        self.comparison()
    }

    fn comparison(&mut self) -> Parsed<Condition> {
        if let [(Lexeme::Text(_), _), _, ..] = self.tokens {
            return Err(self.unsupported("Comparisons that start with a constant"));
        }
        let column = self.column()?;
        let equals = |p: &mut Self| Ok(Condition::Equals(column.clone(), p.constant(false)?));
        let (negated, condition) = if self.accept("=") {
            (false, equals(self)?)
        } else if self.accept("<>") || self.accept("!=") {
            (true, equals(self)?)
        } else if self.accept("is") {
            let present = self.accept("not");
            self.expect("null")?;
            self.count_term()?;
            (!present, Condition::Like(column, Pattern::starred("*")))
        } else {
            let negated = self.accept("not");
            if self.accept("like") {
                (negated, Condition::Like(column, self.constant(true)?))
            } else if self.accept("in") {
                self.expect("(")?;
                let choices = self.separated(",", equals)?;
                self.expect(")")?;
                (negated, Condition::Or(choices))
            } else {
                return Err(self.unexpected("=, <>, LIKE, IN or IS"));
            }
        };
        Ok(if negated { Condition::Not(Box::new(condition)) } else { condition })
    }

    fn count_term(&mut self) -> Parsed<()> {
        self.terms += 1;
        if self.terms > MOST_TERMS {
            return Err(self.unsupported(&format!("Queries with over {MOST_TERMS} comparisons")));
        }
        Ok(())
    }

    fn constant(&mut self, like: bool) -> Parsed<Pattern> {
        self.count_term()?;
        let token = |c: &TextChar| match (c.value, c.escaped, like) {
            ('*', false, false) | ('%', false, true) => Token::Many,
            ('_', false, true) => Token::One,
            _ => Token::Char(c.value),
        };
        let pattern = match self.tokens {
            [(Lexeme::Text(text), _), ..] => text.iter().map(token).collect(),
            [(Lexeme::Word(word), _), ..] if word.bytes().all(|b| b.is_ascii_digit()) => {
                Pattern::literal(word)
            }
            [(Lexeme::Word(word), at), ..] if self.unsupported_here().is_none() => {
                let message = format!("Only constants can be compared with; put {word} in quotes");
                return Err(SqlError::semantic(message, *at));
            }
            [(Lexeme::Symbol("("), _), ..] => return Err(self.unsupported("Subqueries")),
            _ => return Err(self.unexpected("a quoted string")),
        };
        self.advance();
        Ok(pattern)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(sql: &str) -> SqlError {
        parse_block(sql).remove(0).unwrap_err()
    }

    fn constant(sql: &str) -> Pattern {
        let select = parse_block(&format!("select * from P where a = {sql}")).remove(0).unwrap();
        let Some(Condition::Or(any)) = select.condition else { panic!() };
        let Condition::And(all) = &any[0] else { panic!() };
        let Condition::Equals(_, pattern) = &all[0] else { panic!() };
        pattern.clone()
    }

    #[test]
    fn strings_take_c_escapes_and_sql_quotes() {
        assert_eq!(constant(r#""a\n\"b\\;\*""#), Pattern::literal("a\n\"b\\;*"));
        assert_eq!(constant("'o''b*'"), Pattern::starred("o'b*"));
        assert_eq!(constant(r#""\303\251 \xe9""#), Pattern::literal("é é"));
    }

    #[test]
    fn an_error_spoils_only_its_own_statement() {
        let results = parse_block("select * from P wher a = 'x';\nselect p.a from P p;;");
        assert_eq!(results.len(), 2);
        assert_eq!(results[0].as_ref().unwrap_err().at, Position { line: 1, column: 17 });
        assert!(results[1].is_ok());
    }

    #[test]
    fn valid_sql_that_cannot_be_answered_is_named() {
        for (sql, what) in [
            ("select * from A, B", "Joins"),
            ("select * from A a join B b on a.x = b.x", "Joins"),
            ("select count(*) from A", "Functions"),
            ("select * from A where x > 'a'", "order"),
            ("select * from A where x in (select y from B)", "Subqueries"),
            ("select x from A group by x", "Groups"),
            ("select A.* from A", "Qualified stars"),
            ("select * from A where 'a' = x", "start with a constant"),
            ("delete from A", "other than SELECT"),
        ] {
            let error = error(sql);
            assert!(
                error.kind == SqlErrorKind::Semantic && error.message.contains(what),
                "{error}"
            );
        }
    }

    #[test]
    fn depth_is_bounded() {
        let sql = format!("select * from P where {}", "(".repeat(50_000));
        assert!(error(&sql).message.contains("nested"));
    }
}
