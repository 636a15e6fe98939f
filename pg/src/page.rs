//! The parts of a page, as in `bufpage.h`. From 16 on pgrx has these only through a C shim, which this build does without.
//!
//! # Safety
//! Each function needs a page that stays locked for as long as its result is used.

use pgrx::pg_sys::{ItemIdData, Page, PageHeaderData};

#[inline]
pub unsafe fn header<'a>(page: Page) -> &'a PageHeaderData {
    // SAFETY: every page starts with one, which is all zeroes in a new page.
    unsafe { &*page.cast() }
}

/// The first is for offset 1.
#[inline]
pub unsafe fn line_pointers<'a>(page: Page) -> &'a [ItemIdData] {
    // SAFETY: they run from the end of the header to `pd_lower`.
    unsafe {
        let bytes = usize::from(header(page).pd_lower).saturating_sub(size_of::<PageHeaderData>());
        std::slice::from_raw_parts(contents(page), bytes / size_of::<ItemIdData>())
    }
}

#[inline]
pub unsafe fn item<T>(page: Page, pointer: &ItemIdData) -> *mut T {
    page.wrapping_add(pointer.lp_off() as usize).cast()
}

/// What follows the header.
#[inline]
pub unsafe fn contents<T>(page: Page) -> *const T {
    page.wrapping_add(size_of::<PageHeaderData>()).cast()
}

/// The access method's own part, which a new page does not have yet.
pub unsafe fn special<'a, T>(page: Page) -> Option<&'a T> {
    // SAFETY: the caller knows the access method, and so the type.
    unsafe { (header(page).pd_upper != 0).then(|| &*page.add(header(page).pd_special.into()).cast()) }
}
