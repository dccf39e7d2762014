"""Signing in puts a token in a cookie that scripts cannot read."""

from fastapi import APIRouter, HTTPException, Request, Response

from nmservice.api.access import BEARER, SAME_SITE_HEADER, cookie_name

COOKIE_SECONDS = 30 * 24 * 3600

router = APIRouter(prefix="/session")


@router.post("", status_code=204)
async def sign_in(request: Request, response: Response) -> None:
    """The token comes in `Authorization`, which another site's form cannot send."""
    bearer = await BEARER(request)
    if bearer is None:
        raise HTTPException(401, "give a token", {"WWW-Authenticate": "Bearer"})
    await request.app.state.gate.identify(request, bearer.credentials)
    response.set_cookie(
        cookie_name(request),
        bearer.credentials,
        COOKIE_SECONDS,
        httponly=True,
        samesite="lax",  # a link to a job works from elsewhere, and no GET changes anything
        secure=request.url.scheme == "https",
    )


@router.delete("", status_code=204)
async def sign_out(request: Request, response: Response) -> None:
    if SAME_SITE_HEADER not in request.headers:
        raise HTTPException(403, f"signing out needs the header {SAME_SITE_HEADER}")
    response.delete_cookie(cookie_name(request), httponly=True)
