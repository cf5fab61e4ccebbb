//! Turns tokens, roles and policy into a grant or a denial.
