FROM golang:1.26-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=
RUN go build -trimpath -ldflags "-s -w -X main.release=${VERSION}" -o /pgfeedback ./cmd/pgfeedback

# The SQL parser is C, so the image needs the builder's libc. curl is for health checks.
FROM debian:bookworm-slim
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates curl \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin pgfeedback \
 && install -d -o pgfeedback -g pgfeedback -m 0700 /var/lib/pgfeedback
COPY --from=build /pgfeedback /usr/local/bin/pgfeedback
USER 10001:10001
WORKDIR /var/lib/pgfeedback
VOLUME /var/lib/pgfeedback
EXPOSE 6432 6480
ENTRYPOINT ["pgfeedback"]
CMD ["serve"]
