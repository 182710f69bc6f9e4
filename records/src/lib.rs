//! The record formats of GAR-02, without std or an allocator.
