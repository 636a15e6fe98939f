//! Running an expression on values that come from anywhere: a dictionary, a heap row, or rows of several tables.

use super::data_type::Layout;
use super::expr::{Binary, Expr, Var};
use super::list::{self, downcast};
use super::{Value, entry, memory};
use pgrx::pg_sys::{self, NodeTag};
use std::marker::PhantomData;
use std::ptr::null_mut;

/// An expression whose columns have been turned into parameters.
pub struct Program<'e> {
    /// The columns, in the order in which their values are to be given.
    pub inputs: Vec<Var>,
    types: Vec<pg_sys::Oid>,
    result: Layout,
    /// Both are null if there is no clause.
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    parameters: Box<[pg_sys::ParamExecData]>,
    expr: PhantomData<Expr<'e>>,
}

impl<'e> Program<'e> {
    /// The expression has been through the planner's preprocessing, and has no sub-select or parameter.
    pub fn new(expr: Expr<'e>) -> Self {
        // SAFETY: takes an expression.
        Program::compile(expr, expr.kind().layout(), |expr| unsafe { pg_sys::ExecInitExpr(expr.0.cast(), null_mut()) })
    }

    /// Whether all of these are true. Unlike an AND it stops at a NULL too, so a clause only sees the rows that all before
    /// it have let through.
    pub fn qual(clauses: &[Expr<'e>]) -> Self {
        if clauses.is_empty() {
            return Program {
                inputs: Vec::new(),
                types: Vec::new(),
                result: Layout::BOOLEAN,
                state: null_mut(),
                context: null_mut(),
                parameters: Box::default(),
                expr: PhantomData,
            };
        }
        let all = Expr::new(list::of(clauses.iter().map(|clause| clause.0)).cast());
        // SAFETY: the copy of a list of clauses is one too.
        Program::compile(all, Layout::BOOLEAN, |all| unsafe { pg_sys::ExecInitQual(all.0.cast(), null_mut()) })
    }

    fn compile(expr: Expr<'e>, result: Layout, initialize: impl FnOnce(Expr) -> *mut pg_sys::ExprState) -> Self {
        let mut inputs = Vec::new();
        let mut types = Vec::new();
        let expr = expr.map(|node| {
            // SAFETY: the node is cast by its tag.
            let var = unsafe { downcast::<pg_sys::Var, _>(node.0, NodeTag::T_Var) }?;
            let position = inputs.iter().position(|&input| input == Var::of(var)).unwrap_or_else(|| {
                inputs.push(Var::of(var));
                types.push(var.vartype);
                inputs.len() - 1
            });
            let parameter = pg_sys::Param {
                xpr: pg_sys::Expr { type_: NodeTag::T_Param },
                paramkind: pg_sys::ParamKind::PARAM_EXEC,
                paramid: position as i32,
                paramtype: var.vartype,
                paramtypmod: var.vartypmod,
                paramcollid: var.varcollid,
                location: -1,
            };
            Some(Expr::new(memory::palloc(parameter).cast()))
        });
        let mut parameters: Box<[_]> = inputs.iter().map(|_| pg_sys::ParamExecData::default()).collect();
        // SAFETY: the expression is our own copy, and the parameters stay where they are for as long as the context.
        unsafe {
            pg_sys::fix_opfuncids(expr.0);
            let state = initialize(expr);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_param_exec_vals = parameters.as_mut_ptr();
            Program { inputs, types, result, state, context, parameters, expr: PhantomData }
        }
    }

    /// The result for the values that `input` gives for each column.
    #[inline]
    pub fn run<'a: 'p, 'p>(&'p mut self, mut input: impl FnMut(Var) -> Value<'a>) -> Value<'p> {
        entry::check_for_interrupts();
        if self.state.is_null() {
            // SAFETY: a boolean is passed by value.
            return unsafe { Value::new(Layout::BOOLEAN, true.into(), false) };
        }
        for ((parameter, &var), &oid) in self.parameters.iter_mut().zip(&self.inputs).zip(&self.types) {
            let value = input(var);
            parameter.value = value.datum_as(oid);
            parameter.isnull = value.is_null();
        }
        let mut null = true;
        // SAFETY: every parameter has its value. The result lasts until the next run resets the memory.
        unsafe {
            let memory = (*self.context).ecxt_per_tuple_memory;
            if !(*memory).isReset {
                pg_sys::MemoryContextReset(memory);
            }
            let Some(evaluate) = (*self.state).evalfunc else { return Value::NULL };
            let outer = pg_sys::MemoryContextSwitchTo(memory);
            let datum = pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(self.state, self.context, &mut null));
            pg_sys::MemoryContextSwitchTo(outer);
            Value::new(self.result, datum, null)
        }
    }
}

impl Drop for Program<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() && !self.context.is_null() {
            // SAFETY: made in `new`. After an error it goes with its memory context.
            unsafe { pg_sys::FreeExprContext(self.context, true) }
        }
    }
}

/// Hashes one side of an equality, so that values for which it is true get the same hash.
pub struct Hasher {
    function: pg_sys::FmgrInfo,
    type_oid: pg_sys::Oid,
    collation: pg_sys::Oid,
}

impl Hasher {
    /// `None` for NULL, which equals nothing.
    pub fn hash(&mut self, value: Value) -> Option<u32> {
        (!value.is_null()).then(|| {
            // SAFETY: the function is the hash function for the value's type.
            unsafe { pg_sys::FunctionCall1Coll(&mut self.function, self.collation, value.datum_as(self.type_oid)) }
                .value() as u32
        })
    }
}

impl Expr<'_> {
    /// The two columns, if it is an equality of columns that a hash join could use.
    pub fn as_equal_columns(self) -> Option<(Var, Var)> {
        let call = self.as_binary()?;
        call.left.as_var().zip(call.right.as_var()).filter(|_| self.as_hashable().is_some())
    }

    /// The two sides, if it is an equality that a hash join could use.
    pub fn as_hashable(self) -> Option<[(Self, Hasher); 2]> {
        let Binary { operator, collation, left, right } = self.as_binary()?;
        let (mut left_function, mut right_function) = Default::default();
        // SAFETY: catalog look-ups by value.
        unsafe {
            let hashable = pg_sys::op_hashjoinable(operator, pg_sys::exprType(left.0))
                && pg_sys::get_op_hash_functions(operator, &mut left_function, &mut right_function);
            hashable.then(|| {
                [(left, left_function), (right, right_function)].map(|(side, function)| {
                    let mut hasher =
                        Hasher { function: Default::default(), type_oid: pg_sys::exprType(side.0), collation };
                    pg_sys::fmgr_info(function, &mut hasher.function);
                    (side, hasher)
                })
            })
        }
    }
}
