//! Analyzed expressions.

use super::array::Array;
use super::call::Argument;
use super::data_type::{Layout, Type, is_builtin};
use super::list::{self, downcast};
use super::relation::{Attno, Relation};
use super::value::Value;
use super::{Memory, version};
use pgrx::pg_sys::{self, Node, NodeTag, Oid};
use std::ffi::c_void;

use std::marker::PhantomData;

/// A node of an expression tree, in a memory context that lasts for `'a`.
#[derive(Clone, Copy)]
pub struct Expr<'a>(pub(super) *mut Node, PhantomData<&'a Node>);

/// A column of one of a query's relations.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct Var {
    pub relation: u32,
    pub column: Attno,
}

impl Var {
    pub(super) fn of(var: &pg_sys::Var) -> Var {
        Var { relation: var.varno as u32, column: var.varattno }
    }
}

/// What a boolean expression is, as far as that helps to evaluate it column by column.
pub enum Shape<'a> {
    And(Vec<Expr<'a>>),
    Or(Vec<Expr<'a>>),
    IsNull {
        column: Attno,
        negated: bool,
    },
    /// Of a column of this type.
    Compare(Attno, Type, Comparison<'a>),
    Other,
}

/// An operator's call with two arguments.
pub(super) struct Binary<'a> {
    pub operator: Oid,
    pub collation: Oid,
    pub left: Expr<'a>,
    pub right: Expr<'a>,
}

/// Whether the planner estimates an operator as it does `=`.
pub(super) fn is_equality(operator: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    u32::from(unsafe { pg_sys::get_oprrest(operator) }) == pg_sys::F_EQSEL
}

/// Something against any of some constants that are not NULL.
pub struct Comparison<'a> {
    pub(super) operator: Oid,
    pub(super) collation: Oid,
    pub constants: Vec<Value<'a>>,
}

impl<'a> Expr<'a> {
    /// The caller answers for the lifetime, which is why only the wrappers can call this.
    pub(super) fn new(node: *mut Node) -> Self {
        Expr(node, PhantomData)
    }

    pub fn and(_: Memory<'a>, clauses: &[Self]) -> Self {
        // SAFETY: takes a list of expressions.
        Expr::new(unsafe { pg_sys::make_ands_explicit(list::of(clauses.iter().map(|clause| clause.0))) }.cast())
    }

    pub fn memory(self) -> Memory<'a> {
        Memory(PhantomData)
    }

    /// Conditions that all hold just when this planned one does. As in a scan, the cheapest come first.
    pub fn conjuncts(self) -> Vec<Self> {
        // SAFETY: takes a boolean expression, and returns a list of them. Costing one needs no planner.
        unsafe {
            let all = pg_sys::make_ands_implicit(pg_sys::canonicalize_qual(self.0.cast(), false));
            let costed = |clause: *mut Node| {
                let mut cost = pg_sys::QualCost::default();
                pg_sys::cost_qual_eval_node(&mut cost, clause, std::ptr::null_mut());
                (cost.per_tuple, Expr::new(clause))
            };
            let mut clauses: Vec<(f64, Self)> = list::pointers(all).map(costed).collect();
            clauses.sort_by(|left, right| left.0.total_cmp(&right.0));
            clauses.into_iter().map(|(_, clause)| clause).collect()
        }
    }

    pub(super) fn tag(self) -> NodeTag {
        // SAFETY: an expression is never null.
        unsafe { (*self.0).type_ }
    }

    /// Whether `found` holds for this node or any below it, parents first. Sub-selects are not looked into.
    ///
    /// It does not recurse, as our frames are larger than the server's: a query that the server can plan must not fail here.
    pub(super) fn any(self, mut found: impl FnMut(Self) -> bool) -> bool {
        unsafe extern "C-unwind" fn note(child: *mut Node, waiting: *mut c_void) -> bool {
            // SAFETY: the context is the vector below.
            unsafe { (*waiting.cast::<Vec<Expr>>()).extend((!child.is_null()).then_some(Expr::new(child))) };
            false
        }
        let mut waiting = Vec::new();
        let mut next = Some(self);
        while let Some(node) = next {
            if found(node) {
                return true;
            } else if !matches!(node.tag(), NodeTag::T_Var | NodeTag::T_Const) {
                let older = waiting.len();
                // SAFETY: the server goes through the children of a valid node.
                unsafe { pg_sys::expression_tree_walker(node.0, Some(note), (&raw mut waiting).cast()) };
                waiting[older..].reverse();
            }
            next = waiting.pop();
        }
        false
    }

    /// A copy in which `replace` has had its say on each node, from the top.
    pub(super) fn map(self, mut replace: impl FnMut(Self) -> Option<Self>) -> Self {
        unsafe extern "C-unwind" fn mutate(node: *mut Node, replace: *mut c_void) -> *mut Node {
            // SAFETY: the context is the closure below, and the server walks a valid tree.
            super::entry::enter(|| unsafe {
                let visit = &mut *replace.cast::<&mut dyn FnMut(Expr) -> Option<Expr>>();
                let replaced = if node.is_null() { Some(Expr::new(node)) } else { visit(Expr::new(node)) };
                Ok(replaced.map_or_else(|| version::mutate_children(node, mutate, replace), |expr| expr.0))
            })
        }
        let mut replace: &mut dyn FnMut(Self) -> Option<Self> = &mut replace;
        replace(self).unwrap_or_else(|| {
            // SAFETY: as above.
            Expr::new(unsafe { version::mutate_children(self.0, mutate, (&raw mut replace).cast()) })
        })
    }

    /// The column that this is, give or take a change of type that leaves the bytes alone.
    pub fn as_var(self) -> Option<Var> {
        // SAFETY: the node is cast by its tag.
        let var = unsafe { downcast::<pg_sys::Var, _>(self.without_relabeling().0, NodeTag::T_Var) }?;
        (var.varlevelsup == 0).then(|| Var::of(var))
    }

    pub fn as_constant(self) -> Option<Value<'a>> {
        // SAFETY: the node is cast by its tag, and its value lasts as long as it does.
        unsafe {
            let constant = downcast::<pg_sys::Const, _>(self.0, NodeTag::T_Const)?;
            let layout =
                Layout { oid: constant.consttype, length: constant.constlen as i16, by_value: constant.constbyval };
            Some(Value::new(layout, constant.constvalue, constant.constisnull))
        }
    }

    /// The columns used, each once.
    pub fn vars(self) -> Vec<Var> {
        let mut vars = Vec::new();
        self.any(|node| {
            vars.extend(node.as_var().filter(|var| !vars.contains(var)));
            false
        });
        vars
    }

    /// The uses of columns, as expressions.
    pub fn columns(self) -> Vec<Self> {
        let mut columns = Vec::new();
        self.any(|node| {
            columns.extend((node.tag() == NodeTag::T_Var).then_some(node));
            false
        });
        columns
    }

    pub fn has_subquery(self) -> bool {
        self.any(|node| node.tag() == NodeTag::T_SubLink)
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: walks a valid tree.
        unsafe { pg_sys::contain_volatile_functions(self.0) }
    }

    /// Makes a freshly parsed expression that uses only stored columns fit to run, and folds its constants.
    pub(super) fn folded(self) -> Self {
        // SAFETY: takes and returns an expression.
        unsafe {
            let planned = pg_sys::expression_planner(self.0.cast()).cast();
            pg_sys::convert_saop_to_hashed_saop(planned);
            Expr::new(planned)
        }
    }

    /// The same expression for a child of the first relation, whose numbers for the parent's columns are given.
    pub fn for_child(self, columns: &[Attno]) -> Self {
        self.map_vars(|var| Var { column: usize::try_from(var.column - 1).map_or(var.column, |at| columns[at]), ..var })
    }

    pub fn map_vars(self, change: impl Fn(Var) -> Var) -> Self {
        self.map(|node| {
            // SAFETY: the node is cast by its tag, and the new one is of the same type.
            unsafe {
                let old = downcast::<pg_sys::Var, _>(node.0, NodeTag::T_Var)?;
                let new = change(Var::of(old));
                Some(Expr::new(
                    pg_sys::makeVar(new.relation as i32, new.column, old.vartype, old.vartypmod, old.varcollid, 0)
                        .cast(),
                ))
            }
        })
    }

    pub fn var(_: Memory<'a>, var: Var, kind: Type) -> Self {
        let Type { oid, modifier, collation, .. } = kind;
        // SAFETY: takes values.
        Expr::new(unsafe { pg_sys::makeVar(var.relation as i32, var.column, oid, modifier, collation, 0) }.cast())
    }

    /// A column of the table, as relation 1.
    pub fn column(table: &'a Relation, column: Attno) -> Option<Self> {
        Some(Expr::var(Memory(PhantomData), Var { relation: 1, column }, table.attribute(column)?.kind))
    }

    /// The same as a `float8`, if it is a number.
    pub fn to_float(self) -> Option<Self> {
        use pg_sys::{FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID};
        // SAFETY: each of these types has this cast, so the missing parse state is not needed for an error.
        unsafe {
            let number = [INT2OID, INT4OID, INT8OID, FLOAT4OID, FLOAT8OID, NUMERICOID]
                .contains(&pg_sys::getBaseType(self.kind().oid));
            number.then(|| {
                Expr::new(pg_sys::coerce_to_specific_type(std::ptr::null_mut(), self.0, FLOAT8OID, c"weight".as_ptr()))
            })
        }
    }

    pub(super) fn without_relabeling(self) -> Self {
        // SAFETY: the node is cast by its tag.
        unsafe { downcast::<pg_sys::RelabelType, _>(self.0, NodeTag::T_RelabelType) }
            .map_or(self, |relabel| Expr::new(relabel.arg.cast()))
    }

    /// Whether the two always have the same bytes.
    pub fn is_same(self, other: Expr) -> bool {
        // SAFETY: compares two nodes.
        unsafe { pg_sys::equal(self.without_relabeling().0.cast(), other.without_relabeling().0.cast()) }
    }

    pub fn kind(self) -> Type {
        // SAFETY: takes an expression, and looks its type up.
        unsafe {
            let oid = pg_sys::exprType(self.0);
            let mut length = 0;
            let mut by_value = false;
            pg_sys::get_typlenbyval(oid, &mut length, &mut by_value);
            Type {
                oid,
                modifier: pg_sys::exprTypmod(self.0),
                collation: pg_sys::exprCollation(self.0),
                length,
                by_value,
            }
        }
    }

    /// What it tests, if it is an IS NULL.
    pub(super) fn as_is_null(self) -> Option<Self> {
        // SAFETY: the node is cast by its tag.
        let test = unsafe { downcast::<pg_sys::NullTest, _>(self.0, NodeTag::T_NullTest) }?;
        (!test.argisrow && test.nulltesttype == pg_sys::NullTestType::IS_NULL).then_some(Expr::new(test.arg.cast()))
    }

    pub fn shape(self) -> Shape<'a> {
        // SAFETY: nodes are cast by their tags, and arguments are lists of expressions.
        unsafe {
            if let Some(boolean) = downcast::<pg_sys::BoolExpr, _>(self.0, NodeTag::T_BoolExpr) {
                let arguments = list::pointers(boolean.args).map(Expr::new).collect();
                return match boolean.boolop {
                    pg_sys::BoolExprType::AND_EXPR => Shape::And(arguments),
                    pg_sys::BoolExprType::OR_EXPR => Shape::Or(arguments),
                    _ => Shape::Other,
                };
            }
            if let Some(test) = downcast::<pg_sys::NullTest, _>(self.0, NodeTag::T_NullTest)
                && let Some(Var { column, .. }) = Expr::new(test.arg.cast()).as_var().filter(|_| !test.argisrow)
            {
                return Shape::IsNull { column, negated: test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL };
            }
        }
        let on_column = |(left, comparison): (Self, Comparison<'a>)| {
            Some(Shape::Compare(left.as_var()?.column, left.without_relabeling().kind(), comparison))
        };
        self.as_comparison().or_else(|| self.as_any_of()).and_then(on_column).unwrap_or(Shape::Other)
    }

    /// The pairs of columns that a condition equates, whether or not it has been planned.
    pub fn equated_columns(self) -> Vec<[Var; 2]> {
        let (mut waiting, mut pairs) = (vec![self], Vec::new());
        while let Some(clause) = waiting.pop() {
            if let Some(Binary { operator, left, right, .. }) = clause.as_binary() {
                pairs.extend(left.as_var().zip(right.as_var()).filter(|_| is_equality(operator)).map(<[Var; 2]>::from));
            } else if clause.tag() == NodeTag::T_BoolExpr
                && let Shape::And(clauses) = clause.shape()
            {
                waiting.extend(clauses);
            }
        }
        pairs
    }

    pub(super) fn as_binary(self) -> Option<Binary<'a>> {
        // SAFETY: the node is cast by its tag, and its arguments are a list of expressions.
        unsafe {
            let call = downcast::<pg_sys::OpExpr, _>(self.0, NodeTag::T_OpExpr)?;
            let mut arguments = list::pointers(call.args).map(Expr::new);
            Some(Binary {
                operator: call.opno,
                collation: call.inputcollid,
                left: arguments.next()?,
                right: arguments.next()?,
            })
        }
    }

    pub(super) fn as_any_of(self) -> Option<(Self, Comparison<'a>)> {
        // SAFETY: the node is cast by its tag. Its second argument is an array.
        unsafe {
            let any = downcast::<pg_sys::ScalarArrayOpExpr, _>(self.0, NodeTag::T_ScalarArrayOpExpr)
                .filter(|any| any.useOr)?;
            let mut arguments = list::pointers(any.args).map(Expr::new);
            let (left, array) = (arguments.next()?, arguments.next()?.as_constant().filter(|array| !array.is_null())?);
            let constants = Array::from_datum(array.datum_as(pg_sys::ANYARRAYOID))
                .values_for()
                .into_iter()
                .filter(|value| !value.is_null());
            Some((left, Comparison { operator: any.opno, collation: any.inputcollid, constants: constants.collect() }))
        }
    }

    /// The length of the constant list that it compares something with any of.
    pub fn list_length(self) -> Option<usize> {
        // SAFETY: the node is cast by its tag. Its second argument is an array.
        unsafe {
            let any = downcast::<pg_sys::ScalarArrayOpExpr, _>(self.0, NodeTag::T_ScalarArrayOpExpr)?;
            let array = Expr::new(list::pointers(any.args).nth(1)?).as_constant().filter(|array| !array.is_null())?;
            let array = pg_sys::pg_detoast_datum(array.datum_as(pg_sys::ANYARRAYOID).cast_mut_ptr())
                .cast::<pg_sys::ArrayType>();
            Some(pg_sys::ArrayGetNItems((*array).ndim, array.add(1).cast()) as usize)
        }
    }

    fn as_comparison(self) -> Option<(Self, Comparison<'a>)> {
        let Binary { operator, collation, left, right } = self.as_binary()?;
        let (operator, other, constant) = match right.as_constant() {
            Some(constant) => (operator, left, constant),
            // SAFETY: a catalog look-up by value.
            None => (unsafe { pg_sys::get_commutator(operator) }, right, left.as_constant()?),
        };
        (!constant.is_null()).then(|| (other, Comparison { operator, collation, constants: vec![constant] }))
    }
}

/// Where a comparison is true among values in their type's [order](Type::order).
pub struct Interval {
    /// Which of below, equal to and above the constant it is true for.
    pub holds: [bool; 3],
    function: pg_sys::FmgrInfo,
    /// The types that the function takes.
    types: [Oid; 2],
    collation: Oid,
}

impl Comparison<'_> {
    /// `None` unless the operator is built in and agrees with the order of the column's type.
    pub fn interval(&self, kind: &Type) -> Option<Interval> {
        let order = kind.builtin_order().filter(|_| is_builtin(self.operator) && self.collation == kind.collation)?;
        let family = order.btree_opf;
        let mut strategy = 0;
        let [mut left, mut right] = [Oid::INVALID; 2];
        let mut function = pg_sys::FmgrInfo::default();
        // SAFETY: catalog look-ups by value, of an operator that was first found to be in the family.
        unsafe {
            let negated = !pg_sys::op_in_opfamily(self.operator, family);
            let operator = if negated { pg_sys::get_negator(self.operator) } else { self.operator };
            // A stable one depends on the time zone, and need not keep the order.
            if !pg_sys::op_in_opfamily(operator, family) || pg_sys::op_volatile(operator) as u8 != b'i' {
                return None;
            }
            pg_sys::get_op_opfamily_properties(operator, family, false, &mut strategy, &mut left, &mut right);
            let compare = pg_sys::get_opfamily_proc(family, left, right, version::BTORDER_PROC);
            if left != order.btree_opintype || compare == Oid::INVALID {
                return None;
            }
            pg_sys::fmgr_info(compare, &mut function);
            let holds = [strategy <= 2, (2..=4).contains(&strategy), strategy >= 4].map(|holds| holds != negated);
            Some(Interval { holds, function, types: [left, right], collation: self.collation })
        }
    }
}

impl Interval {
    /// How a value that is not NULL compares to one of the constants.
    pub fn compare(&mut self, value: Value, constant: Value) -> std::cmp::Ordering {
        assert!(!value.is_null() && !constant.is_null(), "the function is strict");
        let [value, constant] = [value.datum_as(self.types[0]), constant.datum_as(self.types[1])];
        // SAFETY: the function is the family's, for these two types.
        let result = unsafe { pg_sys::FunctionCall2Coll(&mut self.function, self.collation, value, constant) };
        (result.value() as i32).cmp(&0)
    }
}
