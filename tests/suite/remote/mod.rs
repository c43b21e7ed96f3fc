//! Pushed stores, on web servers and in S3.

mod fill;
mod gc;
mod library;
mod pushed_store;
mod resources;
mod s3;
mod signed;
