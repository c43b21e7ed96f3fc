//! Pushed stores, on web servers and in S3.

mod fill;
mod library;
mod pushed_store;
mod s3;
mod signed;
