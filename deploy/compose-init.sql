-- Run once by the postgres service of docker-compose.yml.
CREATE ROLE shop LOGIN PASSWORD 'shop';
CREATE ROLE observer LOGIN PASSWORD 'observer' IN ROLE pg_read_all_data, pg_monitor;
CREATE DATABASE shop OWNER shop;
CREATE DATABASE fleet OWNER shop;
