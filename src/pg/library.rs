//! What the server looks for when it loads the library.

pgrx::pg_module_magic!();

#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    super::entry::enter(|| {
        super::release::check()?;
        crate::init();
        Ok(())
    })
}
