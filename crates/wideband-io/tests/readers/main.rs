//! One test program, so that the readers are linked once.

mod arrays;
mod contexts;
mod events;
mod files;
mod hostile;
mod logs;
mod tables;
mod tasks;
mod vowpal_wabbit;
