CREATE TABLE orders (id bigserial PRIMARY KEY, customer text NOT NULL, total numeric(12, 2), card text);
CREATE TABLE order_copies (id bigint PRIMARY KEY, buyer text NOT NULL, total numeric(12, 2));
