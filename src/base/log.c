#include "base/log.h"

#include <math.h>
#include <pthread.h>
#include <stdarg.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#define BAR_SECONDS 0.2
#define FIRST_LINE_SECONDS 5.0
#define LINE_SECONDS 20.0

static nw_log_level current_level = NW_LOG_SILENT;
/* Both are guarded by the lock of stderr. */
static bool bar_is_shown;
static double next_progress;
/* It has a lock of its own, since a heartbeat reads it and must not wait for a full pipe. */
static nw_progress_note last_progress = {-1, ""};
static pthread_mutex_t last_progress_mutex = PTHREAD_MUTEX_INITIALIZER;

double nw_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

nw_log_level nw_log_set_level(nw_log_level level)
{
    const nw_log_level before = current_level;
    current_level = level;
    return before;
}

/* How many bytes at `at` spell a control character: C0, DEL, or C1 in UTF-8. */
static int control_length(const unsigned char *at, const char *allowed)
{
    if (at[0] == 0xC2 && at[1] >= 0x80 && at[1] < 0xA0)
        return 2;
    return (at[0] < 0x20 || at[0] == 0x7F) && !(allowed && strchr(allowed, at[0]));
}

void nw_print_text(FILE *stream, const char *text, const char *allowed)
{
    const unsigned char *at = (const unsigned char *)text;
    while (*at) {
        size_t plain = 0;
        while (at[plain] && !control_length(at + plain, allowed))
            plain++;
        (void)fwrite(at, 1, plain, stream);
        at += plain;
        for (int left = *at ? control_length(at, allowed) : 0; left > 0; left--)
            (void)fprintf(stream, "\\x%02x", *at++);
    }
}

void nw_progress_end(void)
{
    flockfile(stderr);
    if (bar_is_shown)
        (void)fputs("\r\033[K", stderr);
    bar_is_shown = false;
    funlockfile(stderr);
}

static void print_line(bool stamped, const char *prefix, const char *text)
{
    char stamp[32] = "";
    time_t now = time(NULL);
    struct tm local;
    if (stamped && !isatty(STDERR_FILENO) && localtime_r(&now, &local))
        (void)strftime(stamp, sizeof stamp, "%Y-%m-%d %H:%M:%S ", &local);
    flockfile(stderr);
    nw_progress_end();
    (void)fprintf(stderr, "%s%s", stamp, prefix);
    nw_print_text(stderr, text, "");
    (void)fputc('\n', stderr);
    funlockfile(stderr);
}

#define FORMAT_INTO(text, format)                                                                            \
    do {                                                                                                     \
        va_list arguments;                                                                                   \
        va_start(arguments, format);                                                                         \
        (void)vsnprintf(text, sizeof(text), format, arguments);                                              \
        va_end(arguments);                                                                                   \
    } while (0)

void nw_log(const char *format, ...)
{
    if (current_level < NW_LOG_NORMAL)
        return;
    char text[NW_MESSAGE_BYTES];
    FORMAT_INTO(text, format);
    print_line(true, "", text);
}

void nw_warn(const char *format, ...)
{
    if (current_level < NW_LOG_QUIET)
        return;
    char text[NW_MESSAGE_BYTES];
    FORMAT_INTO(text, format);
    print_line(true, "warning: ", text);
}

void nw_warn_once(const char *format, ...)
{
    static _Thread_local char last[NW_MESSAGE_BYTES];
    char text[NW_MESSAGE_BYTES];
    FORMAT_INTO(text, format);
    if (strcmp(text, last) != 0)
        nw_warn("%s", text);
    (void)snprintf(last, sizeof last, "%s", text);
}

void nw_log_error(const char *message)
{
    print_line(false, "nowag: ", message);
}

static void draw_bar(double fraction, char *line)
{
    enum { CELLS = 20 };
    struct winsize window = {0};
    size_t width = ioctl(STDERR_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_col ? window.ws_col : 80;
    size_t room = width > CELLS + 4 ? width - CELLS - 4 : 0;
    if (strlen(line) > room)
        line[room] = '\0';
    char cells[CELLS + 1] = "";
    memset(cells, '.', CELLS);
    memset(cells, '#', (size_t)(fraction * CELLS));
    (void)fprintf(stderr, "\r[%s] ", cells);
    nw_print_text(stderr, line, "");
    (void)fputs("\033[K", stderr);
    bar_is_shown = true;
}

static void note_progress(const nw_progress_note *note)
{
    pthread_mutex_lock(&last_progress_mutex);
    last_progress = *note;
    pthread_mutex_unlock(&last_progress_mutex);
}

void nw_progress_forget(void)
{
    note_progress(&(nw_progress_note){-1, ""});
}

nw_progress_note nw_last_progress(void)
{
    pthread_mutex_lock(&last_progress_mutex);
    const nw_progress_note note = last_progress;
    pthread_mutex_unlock(&last_progress_mutex);
    return note;
}

void nw_progress(double fraction, double seconds_left, const char *format, ...)
{
    nw_progress_note note = {seconds_left, ""};
    FORMAT_INTO(note.doing, format);
    note_progress(&note);
    if (current_level < NW_LOG_NORMAL)
        return;
    double now = nw_now();
    bool terminal = isatty(STDERR_FILENO);
    flockfile(stderr);
    if (next_progress == 0)
        next_progress = terminal ? now : now + FIRST_LINE_SECONDS;
    if (now >= next_progress) {
        next_progress = now + (terminal ? BAR_SECONDS : LINE_SECONDS);
        fraction = fmin(fmax(fraction, 0), 1);
        char line[512], left[64] = "";
        if (seconds_left >= 0)
            (void)snprintf(left, sizeof left, ", %s left", nw_duration_text(seconds_left).text);
        (void)snprintf(line, sizeof line, "%3.0f%%%s: %s", floor(fraction * 100), left, note.doing);
        if (terminal)
            draw_bar(fraction, line);
        else
            print_line(true, "", line);
    }
    funlockfile(stderr);
}

nw_short_text nw_bytes_text(int64_t bytes)
{
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    double size = (double)bytes;
    int unit = 0;
    for (; size >= 1024; unit++)
        size /= 1024;
    nw_short_text out;
    (void)snprintf(out.text, sizeof out.text, "%.*f %s", unit ? (size < 10 ? 2 : 1) : 0, size, units[unit]);
    return out;
}

nw_short_text nw_duration_text(double seconds)
{
    nw_short_text out;
    int whole = (int)fmin(fmax(seconds + 0.5, 0), 2e9);
    if (seconds < 59.5)
        (void)snprintf(out.text, sizeof out.text, "%.*f s", seconds < 10, seconds);
    else if (whole < 3600)
        (void)snprintf(out.text, sizeof out.text, "%d min %02d s", whole / 60, whole % 60);
    else if (whole < 2 * 86400)
        (void)snprintf(out.text, sizeof out.text, "%d h %02d min", whole / 3600, whole / 60 % 60);
    else
        (void)snprintf(out.text, sizeof out.text, "%d d %02d h", whole / 86400, whole / 3600 % 24);
    return out;
}
