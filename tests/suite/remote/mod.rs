//! Pushed stores, on web servers and in S3.

mod pushed_store;
mod s3;
