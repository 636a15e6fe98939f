//! What the server looks for when it loads the library.

pgrx::pg_module_magic!();

// `cargo pgrx install` writes the install script from what it finds in the library.
pgrx::extension_sql_file!("../../sql/pg_livesample--0.1.0.sql", name = "install");
pgrx::extension_sql_file!("../../sql/pg_livesample--0.1.0--0.2.0.sql", name = "to_0_2_0", requires = ["install"]);

#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    super::entry::enter(|| {
        super::release::check()?;
        crate::init();
        Ok(())
    })
}
